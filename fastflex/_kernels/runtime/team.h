/* Threads that share the pieces of a job with its caller.
 *
 * A step takes under a millisecond, and waking a sleeping thread a good part of that. So a member
 * stays awake for WATCH_NS after a job, yielding its core to anything else that wants it. The caller
 * takes pieces too, and withdraws an offer that nobody took up: it never waits for a thread that
 * has not begun. Any number of callers may use one team at once.
 */

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

enum { WATCH_NS = 300000, WAIT_NS = 150000 };
enum { OPEN, TAKEN, FAILED }; /* The states of a piece. */

/* Does the items from `start` to `stop`, and returns 0 unless it failed. */
typedef int (*Loop)(void *frame, ptrdiff_t start, ptrdiff_t stop);

/* Piece k is the items from edges[k] to edges[k + 1]. */
typedef struct {
    Loop loop;
    void *frame;
    const ptrdiff_t *edges;
    _Atomic char *states;
    ptrdiff_t pieces, threads;
} Work;

typedef struct {
    _Atomic(void *) offer; /* NULL if idle, a Ticket, or the member itself once it has taken that */
    atomic_int sleepers;
    pthread_mutex_t lock;
    pthread_cond_t changed;
} Member;

typedef struct {
    const Work *work;
    Member *member;
    ptrdiff_t rank;
    _Atomic(void *) done;
} Ticket;

static Member *member_new(void) {
    Member *member = calloc(1, sizeof(Member));
    if (member) {
        pthread_mutex_init(&member->lock, NULL);
        pthread_cond_init(&member->changed, NULL);
    }
    return member;
}

static int64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * (int64_t)1000000000 + now.tv_nsec;
}

/* Return once `word` is set. A caller does not yield, since it would lose a whole time slice. */
static void await_set(Member *member, _Atomic(void *) *word, int yielding) {
    const int64_t deadline = nanoseconds() + (yielding ? WATCH_NS : WAIT_NS);
    do {
        if (atomic_load(word)) return;
        if (yielding) sched_yield();
    } while (nanoseconds() < deadline);
    pthread_mutex_lock(&member->lock);
    atomic_fetch_add(&member->sleepers, 1);
    while (!atomic_load(word)) pthread_cond_wait(&member->changed, &member->lock);
    atomic_fetch_sub(&member->sleepers, 1);
    pthread_mutex_unlock(&member->lock);
}

static void wake(Member *member) {
    if (!atomic_load(&member->sleepers)) return;
    pthread_mutex_lock(&member->lock); /* Whoever is counted has now begun to wait. */
    pthread_mutex_unlock(&member->lock);
    pthread_cond_broadcast(&member->changed);
}

static int replace(_Atomic(void *) *word, void *expected, void *value) {
    return atomic_compare_exchange_strong(word, &expected, value);
}

static void attempt(const Work *work, ptrdiff_t k) {
    char open = OPEN;
    if (atomic_compare_exchange_strong(&work->states[k], &open, TAKEN) &&
        work->loop(work->frame, work->edges[k], work->edges[k + 1]))
        atomic_store(&work->states[k], FAILED);
}

/* A rank has the same share of every job, which keeps that in its cache. Then it helps the rest. */
static void take_pieces(const Work *work, ptrdiff_t rank) {
    const ptrdiff_t first = work->pieces * rank / work->threads;
    const ptrdiff_t last = work->pieces * (rank + 1) / work->threads;
    for (ptrdiff_t k = first; k < last; k++) attempt(work, k);
    for (ptrdiff_t k = work->pieces; k > 0; k--) attempt(work, (first + k - 1) % work->pieces);
}

static void member_serve(Member *member) {
    for (;;) {
        await_set(member, &member->offer, 1);
        Ticket *ticket = atomic_load(&member->offer);
        if (!ticket || !replace(&member->offer, ticket, member)) continue;
        take_pieces(ticket->work, ticket->rank);
        atomic_store(&member->offer, NULL);
        atomic_store(&ticket->done, member); /* After this the ticket may be gone. */
        wake(member);
    }
}

/* Do the work with up to threads - 1 of these `count` members. `states` starts as zeros. */
static void share(Member *const *members, ptrdiff_t count, Loop loop, void *frame,
                  const ptrdiff_t *edges, char *states, ptrdiff_t pieces, ptrdiff_t threads) {
    const Work work = {loop, frame, edges, (_Atomic char *)states, pieces, threads};
    Ticket tickets[threads];
    ptrdiff_t ranks = 1;
    for (ptrdiff_t k = 0; k < count && ranks < threads; k++) {
        tickets[ranks] = (Ticket){&work, members[k], ranks, NULL};
        if (!replace(&members[k]->offer, NULL, &tickets[ranks])) continue;
        wake(members[k]);
        ranks++;
    }
    take_pieces(&work, 0);
    for (Ticket *ticket = tickets + 1; ticket < tickets + ranks; ticket++)
        if (!replace(&ticket->member->offer, ticket, NULL))
            await_set(ticket->member, &ticket->done, 0);
}
