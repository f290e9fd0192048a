/* The density of orbitals and the action of a local potential, with the transforms fused. kernel.py calls it, and
 * transform.py does the same in NumPy for a machine without a compiler.
 *
 * A vector holds one number of several real fields, so every line of arithmetic reads as for one field. A complex
 * orbital is two fields, and a spinor four. Along an axis a field is sum_j c_j cos(jx) + s_j sin(jx), stored as c_0 s_0 c_1 s_1 ..., so
 * that a quad holds an even and an odd j. The four sums over the quads' places give the values at x and -x, and on an
 * even mesh at pi + x and pi - x: the slots of one angle. No field ever stands whole on the mesh, only one plane.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../../core/kernel.h"

typedef struct {
    int64_t source, points, reach, quads, angles; /* source: which Miller index runs along it */
    const int32_t *point;                               /* of each slot, or -1 if an earlier slot has it or the mesh is odd */
    const void *synthesis, *analysis;                   /* (angle, quad, 4) and (quad, angle, 4) */
} Axis;

typedef struct {
    int64_t members, rows, row_length, first, last, is_complex; /* fields first..last-1 of (member, row, field) */
    int64_t mixes_spins; /* then the mesh has four numbers in each slot: up-up, down-down, and the two parts of up-down */
    const int64_t *sizes;
    const int32_t *miller;
    const void *x;
    const void *weights;   /* (member, field), for the density; or null */
    void *mesh;            /* (point, point, slot): the density to add to, or the potential */
    void *image;           /* like x */
    void *scratch;
} Job;

const int ksafbb_interface = 2; /* to be raised, here and in kernel.py, whenever those two change */

enum { STORE, SQUARE, MULTIPLY, SPIN_SQUARE, SPIN_MULTIPLY };

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (NAME(Lanes)){__VA_ARGS__})
#endif

#define REAL float
#define INDEX int32_t
#define EVEN 0, 2, 8, 10, 4, 6, 12, 14
#define ODD 1, 3, 9, 11, 5, 7, 13, 15
#define LOW EVEN
#define HIGH ODD
#define EACH_SPINOR(a, b, c, d) a, b, c, d, a + 4, b + 4, c + 4, d + 4
#define FIRSTS 0, 2, 8, 10, 4, 6, 12, 14
#define SECONDS 1, 3, 9, 11, 5, 7, 13, 15
#define NAME(name) name##_single
#include "_kernel.c"
#define REAL double
#define INDEX int64_t
#define EVEN 0, 4, 2, 6
#define ODD 1, 5, 3, 7
#define LOW 0, 1, 4, 5
#define HIGH 2, 3, 6, 7
#define EACH_SPINOR(a, b, c, d) a, b, c, d
#define FIRSTS 0, 2, 4, 6
#define SECONDS 1, 3, 5, 7
#define NAME(name) name##_double
#include "_kernel.c"

#else

typedef REAL NAME(Vector) __attribute__((vector_size(32)));
typedef INDEX NAME(Lanes) __attribute__((vector_size(32)));
#define Vector NAME(Vector)
#define LANES ((int64_t)(32 / sizeof(REAL)))

/* sums[o][q] = sum_i table[o][i][q] in[i][q], for `count` values of o, which the compiler keeps in registers. */
INLINE void NAME(product)(int count, const REAL *table, int64_t stride, int64_t inputs, const Vector *in, Vector sums[3][4]) {
    for (int q = 0; q < 4; q++)
        for (int o = 0; o < count; o++) sums[o][q] = table[4 * o * stride + q] * in[q];
    for (int64_t i = 1; i < inputs; i++)
        for (int q = 0; q < 4; q++)
            for (int o = 0; o < count; o++) sums[o][q] += table[4 * (o * stride + i) + q] * in[4 * i + q];
}

/* From the sums (even cos, even sin, odd cos, odd sin) to the slots (x, -x, pi + x, pi - x). It is its own transpose. */
INLINE void NAME(butterfly)(Vector v[4]) {
    Vector a = v[0] + v[2], b = v[1] + v[3], c = v[0] - v[2], d = v[1] - v[3];
    v[0] = a + b, v[1] = a - b, v[2] = c + d, v[3] = c - d;
}

/* Add to each of four numbers the sum of a vector's lanes. */
INLINE void NAME(add_lanes)(const Vector v[4], REAL *out) {
    Vector pairs[2], total;
    for (int i = 0; i < 2; i++) pairs[i] = SHUFFLE(v[2 * i], v[2 * i + 1], EVEN) + SHUFFLE(v[2 * i], v[2 * i + 1], ODD);
    total = SHUFFLE(pairs[0], pairs[1], LOW) + SHUFFLE(pairs[0], pairs[1], HIGH);
    for (int i = 0; i < 4; i++) out[i] += LANES == 4 ? total[i] : total[i] + total[(i + 4) % LANES];
}

/* Add |u|^2, |d|^2 and the two parts of u* d to four numbers, for the weighted spinors (u, d) in a vector. */
INLINE void NAME(add_spin_density)(const Vector *v, const Vector *weights, REAL *out) {
    static const REAL signs[] = {1, 1, -1, 1, 1, 1, -1, 1};
    Vector sign, weighted = *v * *weights;
    memcpy(&sign, signs, sizeof sign);
    Vector squares = weighted * *v, crossed = weighted * sign * SHUFFLE(*v, *v, EACH_SPINOR(2, 3, 1, 0));
    Vector total = SHUFFLE(squares, crossed, FIRSTS) + SHUFFLE(squares, crossed, SECONDS);
    for (int i = 0; i < 4; i++) out[i] += LANES == 4 ? total[i] : total[i] + total[(i + 4) % LANES];
}

/* Multiply the spinors in a vector by the matrix that has V_uu, V_dd, B_x and B_y. */
INLINE void NAME(multiply_spinors)(Vector *v, const REAL *matrix) {
    static const REAL signs[] = {1, -1, -1, 1, 1, -1, -1, 1};
    Vector sign, entries;
    memcpy(&sign, signs, sizeof sign);
    for (int lane = 0; lane < LANES; lane++) entries[lane] = matrix[lane % 4];
    *v = *v * SHUFFLE(entries, entries, EACH_SPINOR(0, 0, 1, 1)) + matrix[2] * SHUFFLE(*v, *v, EACH_SPINOR(2, 3, 0, 1)) +
         matrix[3] * sign * SHUFFLE(*v, *v, EACH_SPINOR(3, 2, 1, 0));
}

/* Some angles of one line, from its first `quads`. What becomes of the values depends on `use`:
 * STORE puts them at out[point * stride], SQUARE adds their weighted squares to mesh[slot], and
 * MULTIPLY leaves in out[slot] what `to_quads` needs of their products with mesh[slot].
 * SPIN_SQUARE and SPIN_MULTIPLY do likewise with four numbers in a slot. */
INLINE void NAME(angles)(int count, int use, const Axis axis, int64_t angle, int64_t quads, const Vector *line, Vector *out, int64_t stride, REAL *mesh, const Vector *weights) {
    Vector sums[3][4];
    NAME(product)(count, (const REAL *)axis.synthesis + 4 * angle * axis.quads, axis.quads, quads, line, sums);
    for (int o = 0; o < count; o++) {
        int64_t first = 4 * (angle + o);
        Vector *v = sums[o];
        NAME(butterfly)(v);
        for (int q = 0; q < 4; q++) {
            if (use == STORE && axis.point[first + q] >= 0) out[axis.point[first + q] * stride] = v[q];
            if (use == SQUARE || use == MULTIPLY) v[q] *= use == SQUARE ? v[q] * *weights : mesh[first + q] - (Vector){0};
            if (use == SPIN_SQUARE) NAME(add_spin_density)(v + q, weights, mesh + 4 * (first + q));
            if (use == SPIN_MULTIPLY) NAME(multiply_spinors)(v + q, mesh + 4 * (first + q));
        }
        if (use == SQUARE) NAME(add_lanes)(v, mesh + first);
        if (use != MULTIPLY && use != SPIN_MULTIPLY) continue;
        NAME(butterfly)(v);
        for (int q = 0; q < 4; q++) out[first + q] = v[q];
    }
}

INLINE void NAME(synthesise)(int use, const Axis axis, int64_t quads, const Vector *line, Vector *out, int64_t stride, REAL *mesh, const Vector *weights) {
    int64_t angle = 0;
    for (; angle + 3 <= axis.angles; angle += 3) NAME(angles)(3, use, axis, angle, quads, line, out, stride, mesh, weights);
    if (axis.angles - angle == 2) NAME(angles)(2, use, axis, angle, quads, line, out, stride, mesh, weights);
    if (axis.angles - angle == 1) NAME(angles)(1, use, axis, angle, quads, line, out, stride, mesh, weights);
}

INLINE void NAME(some_quads)(int count, const Axis axis, int64_t quad, const Vector *folded, Vector *line) {
    Vector sums[3][4];
    NAME(product)(count, (const REAL *)axis.analysis + 4 * quad * axis.angles, axis.angles, axis.angles, folded, sums);
    for (int o = 0; o < count; o++)
        for (int q = 0; q < 4; q++) line[4 * (quad + o) + q] = sums[o][q];
}

INLINE void NAME(to_quads)(const Axis axis, int64_t quads, const Vector *folded, Vector *line) {
    int64_t quad = 0;
    for (; quad + 3 <= quads && quads - quad != 4; quad += 3) NAME(some_quads)(3, axis, quad, folded, line);
    for (; quad + 2 <= quads; quad += 2) NAME(some_quads)(2, axis, quad, folded, line);
    if (quad < quads) NAME(some_quads)(1, axis, quad, folded, line);
}

/* The transpose of `synthesise` with STORE. */
INLINE void NAME(analyse)(const Axis axis, int64_t quads, Vector *line, const Vector *values, int64_t stride, Vector *folded) {
    for (int64_t first = 0; first < 4 * axis.angles; first += 4) {
        Vector v[4];
        for (int q = 0; q < 4; q++) v[q] = axis.point[first + q] >= 0 ? values[axis.point[first + q] * stride] : (Vector){0};
        NAME(butterfly)(v);
        for (int q = 0; q < 4; q++) folded[first + q] = v[q];
    }
    NAME(to_quads)(axis, quads, folded, line);
}

/* A wave is a product over the axes of cos + i sign sin, and cas is its real plus its imaginary part. So it touches
 * eight entries of the box, with the factor i^(number of sines) and the signs. `box` has axes (third, second, first). */
INLINE void NAME(exchange)(int gather, const Axis *axes, const Job *job, int64_t member, int64_t field, int64_t count, Vector *box, int32_t *used) {
    int64_t second = 4 * axes[0].quads, third = second * 4 * axes[1].quads;
    for (int64_t row = member * job->rows; row < member * job->rows + job->sizes[member]; row++) {
        int32_t h = job->miller[3 * row + axes[0].source], k = job->miller[3 * row + axes[1].source];
        int32_t l = job->miller[3 * row + axes[2].source];
        REAL a = (h > 0) - (h < 0), b = (k > 0) - (k < 0), c = (l > 0) - (l < 0);
        Vector *at = box + 2 * (abs(h) + abs(k) * second + abs(l) * third), even = {0}, odd;
        if (gather) {
            even = at[0] - a * b * at[1 + second] - a * c * at[1 + third] - b * c * at[second + third];
            odd = a * at[1] + b * at[second] + c * at[third] - a * b * c * at[1 + second + third];
        } else if (count == LANES) {
            memcpy(&even, (const REAL *)job->x + row * job->row_length + field, sizeof even);
        } else {
            for (int lane = 0; lane < LANES; lane++)
                even[lane] = lane < count ? ((const REAL *)job->x)[row * job->row_length + field + lane] : 0;
        }
        Vector plain = gather ? odd : even, turned = plain; /* times i */
        if (job->is_complex)
            for (int lane = 0; lane < LANES; lane++) turned[lane] = lane % 2 ? plain[lane - 1] : -plain[lane + 1];
        if (gather) {
            even += job->is_complex ? -turned : turned;
            REAL *out = (REAL *)job->image + row * job->row_length + field;
            if (count == LANES) memcpy(out, &even, sizeof even);
            else for (int lane = 0; lane < LANES; lane++) if (lane < count) out[lane] = even[lane];
            continue;
        }
        at[0] += even, at[1 + second] -= a * b * even, at[1 + third] -= a * c * even, at[second + third] -= b * c * even;
        at[1] += a * turned, at[second] += b * turned, at[third] += c * turned, at[1 + second + third] -= a * b * c * turned;
        int32_t *quads = used + abs(l) * (axes[1].reach + 1) + abs(k);
        if (*quads <= abs(h) / 2) *quads = abs(h) / 2 + 1;
    }
}

/* The first axis, on the lines that hold a wave. `stage` has axes (point, third, second). */
INLINE void NAME(first_axis)(int back, const Axis *axes, Vector *box, const int32_t *used, Vector *stage, Vector *sums) {
    int64_t first = 4 * axes[0].quads, second = 4 * axes[1].quads, plane = second * (2 * axes[2].reach + 2) + 2;
    for (int64_t l = 0; l < 2 * axes[2].reach + 2; l += l ? 1 : 2)
        for (int64_t k = 0; k < second; k++) {
            int64_t quads = k == 1 || k / 2 > axes[1].reach ? 0 : used[l / 2 * (axes[1].reach + 1) + k / 2], line = l * second + k;
            if (back && quads) NAME(analyse)(axes[0], quads, box + line * first, stage + line, plane, sums);
            if (!back && quads) NAME(synthesise)(STORE, axes[0], quads, box + line * first, stage + line, plane, 0, 0);
            for (int64_t point = 0; !back && !quads && point < axes[0].points; point++) stage[point * plane + line] = (Vector){0};
        }
}

void NAME(ksafbb_transform)(const Axis *shared_axes, const Job *shared_job) {
    const Axis axes[3] = {shared_axes[0], shared_axes[1], shared_axes[2]}; /* copies, which no store can alias */
    const Job own = *shared_job, *job = &own;
    int64_t second = 4 * axes[1].quads, third = 4 * axes[2].quads, filled = 2 * axes[2].reach + 2;
    int64_t box_size = 4 * axes[0].quads * second * filled, plane = second * filled + 2, slots = (job->mixes_spins ? 16 : 4) * axes[2].angles;
    int64_t lines = (axes[1].reach + 1) * (axes[2].reach + 1);
    Vector *box = job->scratch, *stage = box + box_size, *sheet = stage + axes[0].points * plane;
    int32_t *used = (int32_t *)(sheet + axes[1].points * third);
    Vector *sums = (Vector *)used + lines;
    memset(sheet, 0, axes[1].points * third * sizeof(Vector));
    for (int64_t member = 0; member < job->members; member++)
        for (int64_t field = job->first; field < job->last; field += LANES) {
            int64_t count = job->last - field < LANES ? job->last - field : LANES, any = !job->weights;
            Vector weights = {0};
            for (int64_t lane = 0; job->weights && lane < count; lane++)
                any |= (weights[lane] = ((const REAL *)job->weights)[member * job->row_length + field + lane]) != 0;
            if (!any) continue;
            memset(box, 0, box_size * sizeof(Vector));
            memset(used, 0, lines * sizeof(int32_t));
            NAME(exchange)(0, axes, job, member, field, count, box, used);
            NAME(first_axis)(0, axes, box, used, stage, sums);
            for (int64_t point = 0; point < axes[0].points; point++) {
                Vector *waves = stage + point * plane;
                REAL *mesh = (REAL *)job->mesh + point * axes[1].points * slots;
                for (int64_t l = 0; l < filled; l += l ? 1 : 2)
                    NAME(synthesise)(STORE, axes[1], axes[1].quads, waves + l * second, sheet + l, third, 0, 0);
                for (int64_t line = 0; line < axes[1].points; line++) {
                    Vector *values = sheet + line * third;
                    if (job->weights) {
                        if (job->mixes_spins) NAME(synthesise)(SPIN_SQUARE, axes[2], axes[2].quads, values, 0, 0, mesh + line * slots, &weights);
                        else NAME(synthesise)(SQUARE, axes[2], axes[2].quads, values, 0, 0, mesh + line * slots, &weights);
                        continue;
                    }
                    if (job->mixes_spins) NAME(synthesise)(SPIN_MULTIPLY, axes[2], axes[2].quads, values, sums, 0, mesh + line * slots, 0);
                    else NAME(synthesise)(MULTIPLY, axes[2], axes[2].quads, values, sums, 0, mesh + line * slots, 0);
                    NAME(to_quads)(axes[2], axes[2].quads, sums, values);
                }
                for (int64_t l = 0; !job->weights && l < filled; l += l ? 1 : 2)
                    NAME(analyse)(axes[1], axes[1].quads, waves + l * second, sheet + l, third, sums);
            }
            if (job->weights) continue;
            NAME(first_axis)(1, axes, box, used, stage, sums);
            NAME(exchange)(1, axes, job, member, field, count, box, used);
        }
}

#undef REAL
#undef INDEX
#undef NAME
#undef EVEN
#undef ODD
#undef LOW
#undef HIGH
#undef EACH_SPINOR
#undef FIRSTS
#undef SECONDS
#undef Vector
#undef LANES
#endif
