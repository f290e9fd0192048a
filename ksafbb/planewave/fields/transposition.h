/* Transposes vectors in registers. Include it once for each precision, after fourier_passes.h. */
#ifndef KSAFBB_TRANSPOSITION_H
#define KSAFBB_TRANSPOSITION_H

/* Exchange every other group of `size` lanes between two vectors: what the first then has, and the second. */
#define FIRSTS(lane, size) (((lane) & (size) ? LANES + (lane) - (size) : (lane)) % (2 * LANES))
#define SECONDS(lane, size) (((lane) & (size) ? LANES + (lane) : (lane) + (size)) % (2 * LANES))
#define FIRSTS_1(lane) FIRSTS(lane, 1)
#define FIRSTS_2(lane) FIRSTS(lane, 2)
#define FIRSTS_4(lane) FIRSTS(lane, 4)
#define FIRSTS_8(lane) FIRSTS(lane, 8)
#define SECONDS_1(lane) SECONDS(lane, 1)
#define SECONDS_2(lane) SECONDS(lane, 2)
#define SECONDS_4(lane) SECONDS(lane, 4)
#define SECONDS_8(lane) SECONDS(lane, 8)

#endif

/* Transpose a square of real numbers if `width` is 1, and of complex ones if it is 2. */
INLINE void NAME(transpose)(int width, Vector *v) {
#define EXCHANGE(size) \
    if (size >= width && size < LANES) UNROLLED (int i = 0; i < LANES / width; i++) { \
        if (i & size / width) continue; \
        const Vector a = v[i], b = v[i + size / width]; \
        v[i] = SHUFFLE(a, b, FIRSTS_##size), v[i + size / width] = SHUFFLE(a, b, SECONDS_##size); \
    }
    EXCHANGE(1) EXCHANGE(2) EXCHANGE(4) EXCHANGE(8)
#undef EXCHANGE
}
