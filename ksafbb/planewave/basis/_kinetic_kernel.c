/* Applies functions of the kinetic energy T, which scale each row of some orbitals. kinetic_energy.py has the same in NumPy.
 *
 * A row may be shorter than a vector. So T is spread over a tile of rows, and the loops run over the tile's numbers.
 * The file includes itself once for each precision.
 */
#ifndef REAL

#include <math.h>
#include <string.h>

#include "../../core/kernel.h"

const int ksafbb_interface = 1;

enum { TILE = 1024, PAD = 8 }; /* numbers */

#define REAL float
#define NAME(name) name##_single
#define SQRT sqrtf
#include "_kinetic_kernel.c"
#undef REAL
#undef NAME
#undef SQRT
#define REAL double
#define NAME(name) name##_double
#define SQRT sqrt
#include "_kinetic_kernel.c"

#else

/* Repeat each row's T for all its numbers. A row's last run spills into the next row, which then writes over it. */
INLINE void NAME(spread)(const double *kinetic, int64_t rows, int64_t width, REAL *out) {
    for (int64_t row = 0; row < rows; row++)
        for (int64_t column = 0; column < width; column += PAD)
            for (int i = 0; i < PAD; i++) out[row * width + column + i] = (REAL)kinetic[row];
}

/* out += T x, and sums[column] = sum_row T x^2. The stacks are (T, x, out). Axes of sums: (member, column). */
void NAME(ksafbb_add_kinetic)(int64_t members, int64_t rows, int64_t width, const Stack *stacks, double *sums) {
    const int64_t height = TILE / width + 1;
    REAL t[height * width + PAD];
    double partial[height * width];
    for (int64_t member = 0; member < members; member++, sums += width) {
        memset(partial, 0, sizeof partial);
        for (int64_t start = 0; start < rows; start += height) {
            const int64_t count = least(height, rows - start);
            const REAL *x = MEMBER(REAL, stacks[1], member) + start * width;
            REAL *out = MEMBER(REAL, stacks[2], member) + start * width;
            NAME(spread)(MEMBER(double, stacks[0], member) + start, count, width, t);
            for (int64_t i = 0; i < count * width; i++) {
                const REAL image = t[i] * x[i];
                partial[i] += image * x[i];
                out[i] += image;
            }
        }
        for (int64_t column = 0; column < width; column++) sums[column] = partial[column];
        for (int64_t row = 1; row < height; row++)
            for (int64_t column = 0; column < width; column++) sums[column] += partial[row * width + column];
    }
}

/* out = factor x / sqrt(T^2 + shift^2), with a shift for each column. The stacks are (T, x, out, shifts). */
void NAME(ksafbb_divide_by_kinetic)(int64_t members, int64_t rows, int64_t width, const Stack *stacks, double factor) {
    const int64_t height = TILE / width + 1;
    REAL t[height * width + PAD], squared_shifts[height * width];
    for (int64_t member = 0; member < members; member++) {
        const double *shifts = MEMBER(double, stacks[3], member);
        for (int64_t row = 0; row < height; row++)
            for (int64_t column = 0; column < width; column++)
                squared_shifts[row * width + column] = (REAL)(shifts[column] * shifts[column]);
        for (int64_t start = 0; start < rows; start += height) {
            const int64_t count = least(height, rows - start);
            const REAL *x = MEMBER(REAL, stacks[1], member) + start * width;
            REAL *out = MEMBER(REAL, stacks[2], member) + start * width;
            NAME(spread)(MEMBER(double, stacks[0], member) + start, count, width, t);
            for (int64_t i = 0; i < count * width; i++)
                out[i] = (REAL)factor * x[i] / SQRT(t[i] * t[i] + squared_shifts[i]);
        }
    }
}

#endif
