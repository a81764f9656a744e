/* Memory that a loop holds while it does one piece of a job. It starts on a cache line. */

#pragma once

#include <stdlib.h>

#if defined(_WIN32)
#include <malloc.h>
#include <stdatomic.h>

/* The heap there returns blocks of this size to the system, and fresh pages would cost more than a
 * piece's work. So the latest block is kept for each core. */
enum { KEPT_BLOCKS = 64, MOST_KEPT_BYTES = 8 << 20 };
static _Atomic(void *) kept_blocks[KEPT_BLOCKS];
__declspec(dllimport) unsigned long __stdcall GetCurrentProcessorNumber(void);

static inline void *swap_kept(void *block) {
    return atomic_exchange(&kept_blocks[GetCurrentProcessorNumber() % KEPT_BLOCKS], block);
}

static inline void *scratch(size_t bytes) {
    void *block = swap_kept(NULL);
    if (block && _aligned_msize(block, 64, 0) >= bytes) return block;
    _aligned_free(block);
    return _aligned_malloc(bytes, 64);
}

static inline void free_scratch(void *block) {
    _aligned_free(block && _aligned_msize(block, 64, 0) <= MOST_KEPT_BYTES ? swap_kept(block) : block);
}
#else
static inline void *scratch(size_t bytes) { return aligned_alloc(64, (bytes + 63) / 64 * 64); }
static inline void free_scratch(void *block) { free(block); }
#endif
