/* Does the arithmetic of a step on tall matrices. Products in stiefel/algebra.py has the same in NumPy.
 *
 * BLAS first copies its factors into packed form, which for a few columns takes as long as the product. Here a tile of
 * rows is multiplied where it lies, and the sums around the product are made while the tile is in the first cache.
 *
 * A complex matrix counts as a real one of twice the width. The file includes itself once for each precision.
 */
#ifndef REAL

#include <string.h>

#include "../core/kernel.h"

const int ksafbb_interface = 1;

enum {
    WIDEST = 64, /* real numbers in a row, as in compiled_products.py */
    BLOCK = 6,   /* rows of a product that stay in registers, each as two vectors */
    TILE = 48,   /* rows of a tall matrix that stay in the first cache */
    PAD = 32,    /* numbers that a vector may read or write beyond a tile */
    RUN = 2048,  /* numbers that are summed in single precision */
};

INLINE float from_half(uint16_t half) {
    const union { uint32_t bits; float value; } number = {(uint32_t)half << 16};
    return number.value;
}

INLINE uint16_t to_half(float value) {
    const union { float value; uint32_t bits; } number = {value};
    return (uint16_t)((number.bits + 0x8000) >> 16);
}

/* out[member, half] = <halves[half], vector> */
void ksafbb_dot_halves(int64_t members, int64_t numbers, const Stack *stacks, int64_t count, double *out) {
    const Stack vector = stacks[0], *halves = stacks + 1;
    enum { SUMS = VECTOR_BYTES }; /* four vectors of running sums */
    memset(out, 0, members * count * sizeof *out);
    for (int64_t member = 0; member < members; member++)
        for (int64_t start = 0; start < numbers; start += RUN)
            for (int64_t half = 0; half < count; half++) {
                const float *v = MEMBER(float, vector, member) + start;
                const uint16_t *h = MEMBER(uint16_t, halves[half], member) + start;
                const int64_t length = least(RUN, numbers - start), whole = length - length % SUMS;
                float sums[SUMS] = {0}, sum = 0;
                for (int64_t i = 0; i < whole; i += SUMS)
                    for (int j = 0; j < SUMS; j++) sums[j] += v[i + j] * from_half(h[i + j]);
                for (int64_t i = whole; i < length; i++) sum += v[i] * from_half(h[i]);
                for (int j = 0; j < SUMS; j++) sum += sums[j];
                out[member * count + half] += sum;
            }
}

/* out = factor vector + sum_i amounts[i] halves[i] */
void ksafbb_add_halves(int64_t members, int64_t numbers, const Stack *stacks, int64_t count, double factor,
                       const double *amounts) {
    const Stack out = stacks[0], vector = stacks[1], *halves = stacks + 2;
    for (int64_t member = 0; member < members; member++)
        for (int64_t start = 0; start < numbers; start += RUN) {
            const int64_t length = least(RUN, numbers - start);
            const float *v = MEMBER(float, vector, member) + start;
            float *sum = MEMBER(float, out, member) + start;
            for (int64_t i = 0; i < length; i++) sum[i] = (float)factor * v[i];
            for (int64_t half = 0; half < count; half++) {
                const uint16_t *restrict h = MEMBER(uint16_t, halves[half], member) + start;
                const float amount = (float)amounts[half];
                for (int64_t i = 0; i < length; i++) sum[i] += amount * from_half(h[i]);
            }
        }
}

#define REAL float
#define NAME(name) name##_single
#include "_products_kernel.c"
#undef REAL
#undef NAME
#define REAL double
#define NAME(name) name##_double
#include "_products_kernel.c"

#else

#define Vector NAME(Vector)
#define LANES ((int64_t)(VECTOR_BYTES / sizeof(REAL)))
typedef REAL Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));

/* out = factor vector, as a half. With `adds`, it is added to what `out` holds. */
void NAME(ksafbb_halve)(int64_t members, int64_t numbers, const Stack *stacks, double factor, int64_t adds) {
    for (int64_t member = 0; member < members; member++) {
        uint16_t *restrict out = MEMBER(uint16_t, stacks[0], member);
        const REAL *v = MEMBER(REAL, stacks[1], member);
        if (adds)
            for (int64_t i = 0; i < numbers; i++) out[i] = to_half((float)factor * (float)v[i] + from_half(out[i]));
        else
            for (int64_t i = 0; i < numbers; i++) out[i] = to_half((float)factor * (float)v[i]);
    }
}

/* out[i, :] = sum_k left[i, k] right[k, :], for BLOCK rows i and one or two vectors of columns. */
INLINE void NAME(block)(int vectors, int64_t depth, const REAL *left, int64_t next_i, int64_t next_k, const REAL *right,
                        int64_t width, REAL *out, int64_t out_width, int adds) {
    Vector sums[BLOCK][2];
    for (int i = 0; i < BLOCK; i++)
        for (int v = 0; v < vectors; v++) sums[i][v] = (Vector){0};
    for (int64_t k = 0; k < depth; k++, left += next_k, right += width)
        for (int i = 0; i < BLOCK; i++)
            for (int v = 0; v < vectors; v++) sums[i][v] += left[i * next_i] * ((const Vector *)right)[v];
    for (int i = 0; i < BLOCK; i++)
        for (int v = 0; v < vectors; v++) {
            Vector *place = (Vector *)(out + i * out_width) + v;
            *place = adds ? *place + sums[i][v] : sums[i][v];
        }
}

/* Multiply by blocks. The last vector of a row may spill into the next row, so the first columns are written last. */
INLINE void NAME(product)(int64_t rows, int64_t depth, const REAL *left, int64_t next_i, int64_t next_k,
                          const REAL *right, int64_t width, REAL *out, int64_t out_width, int adds) {
    for (int64_t column = (width - 1) / (2 * LANES) * 2 * LANES; column >= 0; column -= 2 * LANES)
        for (int64_t row = 0; row < rows; row += BLOCK) {
            const REAL *own = left + row * next_i;
            REAL *place = out + row * out_width + column;
            if (width - column > LANES)
                NAME(block)(2, depth, own, next_i, next_k, right + column, width, place, out_width, adds);
            else
                NAME(block)(1, depth, own, next_i, next_k, right + column, width, place, out_width, adds);
        }
}

/* out = c X + d N + sign (a X + b N) M, for stacks (out, X, N, M). `out` may be X or N. */
void NAME(ksafbb_combine)(int64_t members, int64_t rows, int64_t width, int64_t is_complex, const Stack *stacks,
                          const double *factors) {
    const REAL a = factors[0], b = factors[1], c = factors[2], d = factors[3], sign = factors[4];
    REAL matrix[WIDEST * WIDEST + PAD], left[TILE * WIDEST], product[TILE * WIDEST + PAD];
    memset(left, 0, TILE * width * sizeof(REAL));
    memset(matrix + width * width, 0, PAD * sizeof(REAL));
    for (int64_t member = 0; member < members; member++) {
        const REAL *small = MEMBER(REAL, stacks[3], member);
        for (int64_t k = 0; is_complex && k < width; k += 2) /* x + iy acts as the matrix (x y; -y x) */
            for (int64_t j = 0; j < width; j += 2) {
                const REAL x = small[k / 2 * width + j], y = small[k / 2 * width + j + 1];
                REAL *corner = matrix + k * width + j;
                corner[0] = corner[width + 1] = x, corner[1] = y, corner[width] = -y;
            }
        if (!is_complex) memcpy(matrix, small, width * width * sizeof(REAL));
        for (int64_t start = 0; start < rows; start += TILE) {
            const int64_t count = least(TILE, rows - start), numbers = count * width;
            const REAL *x = MEMBER(REAL, stacks[1], member) + start * width;
            const REAL *n = MEMBER(REAL, stacks[2], member) + start * width;
            REAL *out = MEMBER(REAL, stacks[0], member) + start * width;
            const int is_x = a == 1 && b == 0 && count == TILE; /* else the last block would read beyond X */
            for (int64_t i = 0; !is_x && i < numbers; i++) left[i] = a * x[i] + b * n[i];
            NAME(product)(count, width, is_x ? x : left, width, 1, matrix, width, product, width, 0);
#pragma GCC ivdep
            for (int64_t i = 0; i < numbers; i++) out[i] = sign * product[i] + d * n[i] + c * x[i];
        }
    }
}

/* out = A* B in double precision, for stacks (A, B). */
void NAME(ksafbb_gram)(int64_t members, int64_t rows, int64_t width, int64_t is_complex, const Stack *stacks,
                       double *out) {
    const int64_t padded = (width + LANES - 1) / LANES * LANES, size = is_complex ? width * width / 2 : width * width;
    REAL sums[(WIDEST + BLOCK) * WIDEST], spare[2][(TILE + PAD) * WIDEST];
    const int64_t margin = (PAD + width - 1) / width; /* last rows, which are copied so that no read leaves them */
    memset(out, 0, members * size * sizeof *out);
    for (int64_t member = 0; member < members; member++, out += size)
        for (int64_t run = 0; run < rows; run += 10 * TILE) {
            memset(sums, 0, (width + BLOCK) * padded * sizeof(REAL));
            for (int64_t start = run; start < least(rows, run + 10 * TILE); start += TILE) {
                const int64_t count = least(TILE, rows - start);
                const REAL *tiles[2];
                for (int side = 0; side < 2; side++) {
                    tiles[side] = MEMBER(REAL, stacks[side], member) + start * width;
                    if (start + count + margin <= rows) continue;
                    memset(spare[side] + count * width, 0, PAD * sizeof(REAL));
                    tiles[side] = memcpy(spare[side], tiles[side], count * width * sizeof(REAL));
                }
                NAME(product)(width, count, tiles[0], 1, width, tiles[1], width, sums, padded, 1);
            }
            for (int64_t i = 0; i < width; i += 1 + is_complex)
                for (int64_t j = 0; j < width; j += 1 + is_complex) {
                    const REAL *corner = sums + i * padded + j;
                    if (is_complex) {
                        out[i / 2 * width + j] += corner[0] + corner[padded + 1];
                        out[i / 2 * width + j + 1] += corner[1] - corner[padded];
                    } else {
                        out[i * width + j] += corner[0];
                    }
                }
        }
}

#undef Vector
#undef LANES
#endif
