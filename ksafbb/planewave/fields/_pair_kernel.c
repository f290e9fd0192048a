/* The Fourier transforms of exact exchange, fused with the products of orbitals. pair_transforms.py calls them, and
 * does the same in NumPy for a machine without a compiler.
 *
 * A vector holds one complex number of several pairs, so every line of arithmetic reads as for one pair. Two real pairs
 * share a complex number. Only the columns that hold a wave are transformed along the first axis, in the `stage`. Then
 * each plane in turn is transformed along the second axis, on the rows that hold a column, into the `sheet`, and along
 * the third. So no pair ever stands whole on the mesh. The fields have their points in the plans' order.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <string.h>

#include "../../core/kernel.h"

typedef struct {
    int64_t plane; /* the padded length of a field's last two axes */
    int64_t waves, pairs, wave_step, is_complex, to_fields;
    int64_t column_step, row_step; /* of the stage and of the sheet */
    const void *plans[3];
    const int32_t *frequencies[3]; /* in the order in which the plans take them */
    const int32_t *cell;           /* (3, 3): the mesh's lattice vectors, in those of the crystal */
    const int32_t *miller;         /* (wave, 3) */
    const int32_t *members;        /* (pair, 2): a left and a right field */
    const void *weights;           /* (pair, 2) */
    const void *left, *right;      /* (field, first, plane). Without right fields, a pair is its left field alone */
    void *left_sums, *right_sums;
    void *amplitudes; /* (wave, wave_step real numbers) */
    void *stage, *sheet, *values, *spare;
    int32_t *tables;
} Job;

const int ksafbb_interface = 3; /* to be raised, here and in pair_transforms.py, whenever Job changes */

/* Where the waves lie. The stage and the sheet begin with a line that stands for all those without a wave. */
typedef struct {
    int64_t columns, rows;
    int32_t *inputs[3]; /* of each axis's transforms */
    int32_t *places;    /* (wave): in the stage */
} Layout;

/* Return a wave's place along an axis of the mesh. */
INLINE int32_t place_along(const Job *job, int64_t wave, int axis, int32_t points) {
    const int32_t *vector = job->cell + 3 * axis, *miller = job->miller + 3 * wave;
    int32_t index = vector[0] * miller[0] + vector[1] * miller[1] + vector[2] * miller[2];
    while (index < 0) index += points;
    while (index >= points) index -= points;
    return index;
}

static Layout lay_out(const Job *job, int32_t first, int32_t second, int32_t third, int32_t lanes) {
    int32_t *column_at = job->tables, *row_at = column_at + second * third, *free = row_at + third;
    Layout layout = {0, 0, {free, free + first + third, free + first}, free + first + third + second * third};
    memset(column_at, 0, (second + 1) * third * sizeof(int32_t));
    for (int64_t wave = 0; wave < job->waves; wave++) {
        const int32_t k = place_along(job, wave, 1, second), l = place_along(job, wave, 2, third);
        column_at[layout.places[wave] = l * second + k] = row_at[l] = 1;
    }
    for (int32_t l = 0; l < third; l++) {
        if (!row_at[l]) continue;
        int32_t *of_row = column_at + l * second, *inputs = layout.inputs[1] + layout.rows * second;
        for (int32_t k = 0; k < second; k++) of_row[k] = of_row[k] ? ++layout.columns * job->column_step : 0;
        for (int32_t i = 0; i < second; i++) inputs[i] = of_row[job->frequencies[1][i]];
        row_at[l] = ++layout.rows * job->row_step;
    }
    for (int32_t i = 0; i < first; i++) layout.inputs[0][i] = job->frequencies[0][i] * lanes;
    for (int32_t i = 0; i < third; i++) layout.inputs[2][i] = row_at[job->frequencies[2][i]];
    for (int64_t wave = 0; wave < job->waves; wave++)
        layout.places[wave] = column_at[layout.places[wave]] + lanes * place_along(job, wave, 0, first);
    return layout;
}

#define REAL_PART(lane) ((lane) & ~1)
#define IMAGINARY_PART(lane) ((lane) | 1)

#define REAL float
#define REAL_BYTES 4
#define NAME(name) name##_single
#include "_pair_kernel.c"
#define REAL double
#define REAL_BYTES 8
#define NAME(name) name##_double
#include "_pair_kernel.c"

#else

#include "fourier_passes.h"
#include "transposition.h"

/* Return a b, or a conj(b) if the sign is -1. A number has one or two `parts`. */
INLINE Vector NAME(times)(int parts, Vector a, Vector b, int sign) {
    return parts == 1 ? a * b : a * SHUFFLE(b, b, REAL_PART) + NAME(times_i)(sign, a) * SHUFFLE(b, b, IMAGINARY_PART);
}

/* Fill `values` with left times conj(right), for the pairs from `pair` on, at `count` points from `point` on. */
INLINE void NAME(products)(int parts, const Job *job, int64_t size, int64_t pair, int64_t point, int64_t count, Vector *values) {
    const int width = LANES / parts;
    const REAL *left[LANES], *right[LANES];
    for (int lane = 0; lane < width; lane++) {
        const int32_t *members = job->members + 2 * (pair + lane < job->pairs ? pair + lane : pair);
        left[lane] = (const REAL *)job->left + (members[0] * size + point) * parts;
        right[lane] = job->right ? (const REAL *)job->right + (members[1] * size + point) * parts : 0;
    }
    for (int64_t i = 0; i < count; i += width) {
        Vector v[LANES];
        UNROLLED (int lane = 0; lane < width; lane++) v[lane] = AT(left[lane], i * parts);
        if (job->right) UNROLLED (int lane = 0; lane < width; lane++) v[lane] = NAME(times)(parts, v[lane], AT(right[lane], i * parts), -1);
        NAME(transpose)(parts, v);
        UNROLLED (int lane = 0; lane < width; lane++) values[i + lane] = v[lane];
    }
}

/* With the potentials V in `values`, add weight V right to the left sums, and weight conj(V) left to any right sums. */
INLINE void NAME(add_products)(int parts, const Job *job, int64_t size, int64_t pair, int64_t point, int64_t count, Vector *values) {
    const int width = LANES / parts;
    for (int64_t i = count; i % width; i++) values[i] = (Vector){0}; /* a plane's padding */
    for (int64_t i = 0; i < count; i += width) {
        Vector v[LANES];
        UNROLLED (int lane = 0; lane < width; lane++) v[lane] = values[i + lane];
        NAME(transpose)(parts, v);
        UNROLLED (int lane = 0; lane < width; lane++) values[i + lane] = v[lane];
    }
    for (int lane = 0; lane < width && pair + lane < job->pairs; lane++) {
        const int32_t *members = job->members + 2 * (pair + lane);
        const int64_t left = (members[0] * size + point) * parts, right = (members[1] * size + point) * parts;
        const REAL *weights = (const REAL *)job->weights + 2 * (pair + lane), forth = weights[0], back = weights[1];
        const Vector *v = values + lane;
        if (!job->right) for (int64_t i = 0; i < count; i += width) AT(job->left_sums, left + i * parts) = v[i];
        else for (int64_t i = 0; i < count; i += width)
            AT(job->left_sums, left + i * parts) += forth * NAME(times)(parts, AT(job->right, right + i * parts), v[i], 1);
        if (back) for (int64_t i = 0; i < count; i += width)
            AT(job->right_sums, right + i * parts) += back * NAME(times)(parts, AT(job->left, left + i * parts), v[i], -1);
    }
}

/* Go FORTH from the stage to the sums, or BACK from the products to the stage, for the pairs from `pair` on. */
INLINE void NAME(each_plane)(int way, int parts, const Job *job, const Layout *layout, int64_t pair) {
    const Plan *first = job->plans[0], *second = job->plans[1], *third = job->plans[2];
    const int64_t size = first->points * job->plane, together = LANES / parts; /* lines, whose points fill whole vectors */
    REAL *sheet = job->sheet;
    for (int64_t plane = 0; plane < first->points; plane++) {
        const Lines rows = {(REAL *)job->stage + plane * LANES, 0, second->points, layout->inputs[1], layout->inputs[1]};
        if (way == FORTH) NAME(transform)(FORTH, second, &rows, layout->rows, sheet + job->row_step, job->row_step, job->spare);
        for (int64_t line = 0; line < second->points; line += together) {
            const Lines lines = {sheet + line * LANES, LANES, 0, layout->inputs[2], layout->inputs[2]};
            const int64_t count = least(together, second->points - line), point = plane * job->plane + line * third->points;
            if (way == BACK) NAME(products)(parts, job, size, pair, point, count * third->points, job->values);
            NAME(transform)(way, third, &lines, count, job->values, third->points * LANES, job->spare);
            if (way == FORTH) NAME(add_products)(parts, job, size, pair, point, count * third->points, job->values);
        }
        if (way == BACK) NAME(transform)(BACK, second, &rows, layout->rows, sheet + job->row_step, job->row_step, job->spare);
    }
}

/* Copy one vector of each wave FORTH from the amplitudes to the stage, or BACK. */
INLINE void NAME(copy_waves)(int way, const Job *job, const int32_t *places, REAL *amplitudes, REAL scale) {
    for (int64_t wave = 0; wave < job->waves; wave++) {
        if (way == FORTH) AT(job->stage, places[wave]) = scale * AT(amplitudes, wave * job->wave_step);
        else AT(amplitudes, wave * job->wave_step) = scale * AT(job->stage, places[wave]);
    }
}

void NAME(ksafbb_pairs)(const Job *shared_job) {
    const Job own = *shared_job, *job = &own; /* a copy, which no store can alias */
    const Plan *first = job->plans[0], *second = job->plans[1], *third = job->plans[2];
    const Layout layout = lay_out(job, first->points, second->points, third->points, LANES);
    const REAL scale = (REAL)1 / (first->points * second->points * third->points);
    REAL *stage = job->stage, *amplitudes = job->amplitudes;
    const Lines columns = {stage + job->column_step, job->column_step, 0, layout.inputs[0], layout.inputs[0]};
    for (int64_t pair = 0; pair < job->pairs; pair += job->is_complex ? LANES / 2 : LANES, amplitudes += LANES) {
        if (job->to_fields) {
            memset(stage, 0, (layout.columns + 1) * job->column_step * sizeof(REAL));
            memset(job->sheet, 0, job->row_step * sizeof(REAL));
            NAME(copy_waves)(FORTH, job, layout.places, amplitudes, 1);
            NAME(transform)(FORTH, first, &columns, layout.columns, columns.data, columns.step, job->spare);
            if (job->is_complex) NAME(each_plane)(FORTH, 2, job, &layout, pair);
            else NAME(each_plane)(FORTH, 1, job, &layout, pair);
        } else {
            if (job->is_complex) NAME(each_plane)(BACK, 2, job, &layout, pair);
            else NAME(each_plane)(BACK, 1, job, &layout, pair);
            NAME(transform)(BACK, first, &columns, layout.columns, columns.data, columns.step, job->spare);
            NAME(copy_waves)(BACK, job, layout.places, amplitudes, scale);
        }
    }
}

#undef REAL
#undef REAL_BYTES
#undef NAME
#endif
