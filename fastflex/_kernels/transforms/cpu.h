/* Which vectors this CPU and its system can run. */

#pragma once

#if defined(__x86_64__)
#include <cpuid.h>

/* The widest, in bytes: 32 with AVX2 and FMA, and 64 with AVX-512 F and DQ. The library behind
 * __builtin_cpu_supports is missing from the compiler that we use on Windows. */
static int cpu_vector_bytes(void) {
    enum { YMM_SAVED = 0x06, ZMM_SAVED = 0xe6 };
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_FMA)) return 16;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || ~saved & YMM_SAVED) return 16;
    return b & bit_AVX512F && b & bit_AVX512DQ && !(~saved & ZMM_SAVED) ? 64 : 32;
}
#else
static int cpu_vector_bytes(void) { return 16; }
#endif
