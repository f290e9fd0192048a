/* What all compiled kernels share. setup.py builds each once for every instruction set, so none chooses at run time. */
#ifndef KSAFBB_KERNEL_H
#define KSAFBB_KERNEL_H

#include <stdint.h>

#ifndef VECTOR_BYTES /* a test may state it, since the compiler splits a vector that is wider than the processor's */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

const int ksafbb_vector_bytes = VECTOR_BYTES; /* for libraries.py */

#define INLINE static inline __attribute__((always_inline))

typedef struct { /* a stack of matrices whose rows follow each other, from `as_stacks` in libraries.py */
    char *data;
    int64_t member_bytes;
} Stack;

#define MEMBER(type, stack, member) ((type *)((stack).data + (member) * (stack).member_bytes))

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

#endif
