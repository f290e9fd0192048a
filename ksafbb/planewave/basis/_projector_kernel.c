/* Products with functions that sit on atoms: B*x, and out += B amounts. factorised.py calls it.
 *
 * A bra is F(G) exp(iG.R) times a constant, where the form factor F is real and the same for all atoms of a species.
 * So the orbitals are multiplied by the phase c + is once for each atom, and the rest is a real product:
 *
 *     <bra|x> = constant sum_G F(G) y(G),   y = c u + s v,   u = x,   v = i x.
 *
 * Real orbitals have Hartley's coefficients, and the sum runs over half the sphere, with u = x(G) + x(-G) and
 * v = x(G) - x(-G). An even F then takes the same y, and an odd one takes y = c v - s u.
 *
 * The work goes through blocks of ROWS plane waves, and through panels of two vectors of the orbitals' real numbers.
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <string.h>

#include "../../core/kernel.h"

enum { TILE = 6, ROWS = 12 * TILE }; /* the sums of a tile fill the registers, and a block of a panel the first cache */

typedef struct {
    int64_t atom, is_odd, first_form, count; /* the functions of one atom that share y */
} Batch;

typedef struct {
    int64_t members, rows, row_length, first, last, is_real, adds; /* rows first..last-1 of (member, row, number) */
    int64_t atoms, batch_count, form_count, form_rows, bras;
    const Batch *batches;
    const int64_t *places;   /* of each bra in `small`. The bras are numbered through the batches */
    const double *constants; /* (member, bra), complex */
    const double *forms;     /* (member, form, row) */
    const int32_t *indices;  /* (member, row, axis), into `phases` */
    const double *phases;    /* (index, atom), complex: the factors of exp(iG.R) */
    void *tall;              /* x, or out */
    double *small;           /* (member, bra, number): the overlaps, or the amounts */
    void *scratch;
} Job;

const int ksafbb_interface = 1; /* to be raised, here and in factorised.py, whenever those two change */
const int ksafbb_block_rows = ROWS;

#define REAL float
#define NAME(name) name##_single
#include "_projector_kernel.c"
#define REAL double
#define NAME(name) name##_double
#include "_projector_kernel.c"

#else

typedef REAL NAME(Vector) __attribute__((vector_size(VECTOR_BYTES)));
#define Vector NAME(Vector)
#define LANES ((int64_t)(VECTOR_BYTES / sizeof(REAL)))
#define PANEL (2 * LANES)

/* Fill forms[form][row] and phases[atom][row][2] for `rows` plane waves from `start` on, and pad them with zeros. */
static void NAME(tabulate)(const Job *job, int64_t member, int64_t start, int64_t rows, REAL *forms, REAL *phases) {
    for (int64_t form = 0; form < job->form_count; form++) {
        const double *source = job->forms + (member * job->form_count + form) * job->form_rows + start;
        for (int64_t row = 0; row < rows; row++) forms[form * ROWS + row] = source[row];
        for (int64_t row = rows; row < ROWS; row++) forms[form * ROWS + row] = 0;
    }
    if (rows < ROWS) memset(phases, 0, job->atoms * ROWS * 2 * sizeof(REAL));
    for (int64_t row = 0; row < rows; row++) {
        const int32_t *index = job->indices + 3 * (member * job->form_rows + start + row);
        const double *a = job->phases + 2 * job->atoms * index[0], *b = job->phases + 2 * job->atoms * index[1];
        const double *c = job->phases + 2 * job->atoms * index[2];
        for (int64_t i = 0; i < 2 * job->atoms; i += 2) {
            double re = a[i] * b[i] - a[i + 1] * b[i + 1], im = a[i] * b[i + 1] + a[i + 1] * b[i];
            phases[i * ROWS + 2 * row] = re * c[i] - im * c[i + 1];
            phases[i * ROWS + 2 * row + 1] = re * c[i + 1] + im * c[i];
        }
    }
}

/* Move the small matrix from or to `packed`, which has axes (panel, bra, number), and apply the bras' constants. */
static void NAME(exchange)(const Job *job, int64_t member, REAL *packed) {
    for (int64_t bra = 0; bra < job->bras; bra++) {
        double *small = job->small + (member * job->bras + job->places[bra]) * job->row_length;
        double re = job->constants[2 * (member * job->bras + bra)], im = job->constants[2 * (member * job->bras + bra) + 1];
        for (int64_t n = 0; n < job->row_length; n += job->is_real ? 1 : 2) {
            REAL *own = packed + (n / PANEL * job->bras + bra) * PANEL + n % PANEL;
            if (job->is_real && job->adds) own[0] = re * small[n];
            else if (job->is_real) small[n] = re * own[0];
            else if (job->adds) own[0] = re * small[n] + im * small[n + 1], own[1] = re * small[n + 1] - im * small[n];
            else small[n] = re * own[0] - im * own[1], small[n + 1] = re * own[1] + im * own[0];
        }
    }
}

/* Make u and v of the orbitals' numbers, or with `adds` the other way round, which is the transpose. */
INLINE void NAME(mix)(int adds, int is_real, int64_t count, REAL *restrict u, REAL *restrict v) {
    for (int64_t n = 0; is_real && n < count; n++) {
        REAL sum = u[n] + v[n];
        v[n] = u[n] - v[n], u[n] = sum;
    }
    for (int64_t n = 0; !is_real && n < count; n += 2)
        if (adds) u[n] += v[n + 1], u[n + 1] -= v[n];
        else v[n] = -u[n + 1], v[n + 1] = u[n];
}

/* Copy `count` numbers from each of some rows to a panel, or add the panel to them. */
INLINE void NAME(transfer)(int adds, REAL *tall, int64_t stride, int64_t rows, int64_t count, Vector panel[][2]) {
    for (int64_t row = 0; row < rows; row++) {
        REAL *restrict numbers = tall + row * stride, *restrict own = (REAL *)panel[row];
        for (int64_t n = 0; count == PANEL && n < PANEL; n++) adds ? (numbers[n] += own[n]) : (own[n] = numbers[n]);
        for (int64_t n = 0; count < PANEL && n < count; n++) adds ? (numbers[n] += own[n]) : (own[n] = numbers[n]);
    }
}

/* sums[o] = sum_i table[o * across + i * along] in[i], for `count` values of o and `width` vectors, in registers. */
INLINE void NAME(product)(int count, int width, const REAL *table, int across, int along, int64_t inputs, Vector in[][2], Vector sums[TILE][2]) {
    for (int o = 0; o < count; o++)
        for (int w = 0; w < width; w++) sums[o][w] = table[o * across] * in[0][w];
    for (int64_t i = 1; i < inputs; i++)
        for (int o = 0; o < count; o++)
            for (int w = 0; w < width; w++) sums[o][w] += table[o * across + i * along] * in[i][w];
}

INLINE void NAME(project_tile)(int count, int width, const REAL *forms, int64_t rows, Vector y[][2], Vector overlaps[][2]) {
    Vector sums[TILE][2];
    for (int o = 0; o < count; o++) __builtin_prefetch(overlaps[o]);
    NAME(product)(count, width, forms, ROWS, 1, rows, y, sums);
    for (int o = 0; o < count; o++)
        for (int w = 0; w < width; w++) overlaps[o][w] += sums[o][w];
}

/* overlaps += F y for one batch, with y = c u + sign s v. */
INLINE void NAME(project)(int width, REAL sign, int64_t count, const REAL *forms, const REAL *phases, int64_t rows, Vector u[][2], Vector v[][2], Vector overlaps[][2]) {
    Vector y[ROWS][2];
    for (int64_t row = 0; row < rows; row++)
        for (int w = 0; w < width; w++) y[row][w] = phases[2 * row] * u[row][w] + sign * (phases[2 * row + 1] * v[row][w]);
    for (int64_t tiles = (count + TILE - 1) / TILE, done = 0; tiles; tiles--) {
        int64_t size = (count - done) / tiles;
#define CASE(n) case n: NAME(project_tile)(n, width, forms + done * ROWS, rows, y, overlaps + done); break
        switch (size) { CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); }
#undef CASE
        done += size;
    }
}

/* The transpose of `project`: u += c z and v += sign s z, with z = F^T amounts. */
INLINE void NAME(expand)(int width, REAL sign, int64_t count, const REAL *forms, const REAL *phases, int64_t rows, Vector u[][2], Vector v[][2], Vector amounts[][2]) {
    for (int64_t first = 0; first < rows; first += TILE) {
        Vector z[TILE][2];
        __builtin_prefetch(amounts[count + first / 3]), __builtin_prefetch(amounts[count + first / 3 + 1]);
        NAME(product)(TILE, width, forms + first, 1, ROWS, count, amounts, z);
        for (int o = 0; o < TILE; o++) {
            REAL c = phases[2 * (first + o)], s = phases[2 * (first + o) + 1];
            for (int w = 0; w < width; w++) u[first + o][w] += c * z[o][w], v[first + o][w] += sign * (s * z[o][w]);
        }
    }
}

INLINE void NAME(all_batches)(int adds, int width, const Job *job, const REAL *forms, const REAL *phases, int64_t rows, Vector u[][2], Vector v[][2], Vector packed[][2]) {
    for (const Batch *batch = job->batches; batch < job->batches + job->batch_count; packed += batch++->count) {
        const REAL *form = forms + batch->first_form * ROWS, *phase = phases + batch->atom * 2 * ROWS;
        if (adds && batch->is_odd) NAME(expand)(width, -1, batch->count, form, phase, rows, v, u, packed);
        else if (adds) NAME(expand)(width, 1, batch->count, form, phase, rows, u, v, packed);
        else if (batch->is_odd) NAME(project)(width, -1, batch->count, form, phase, rows, v, u, packed);
        else NAME(project)(width, 1, batch->count, form, phase, rows, u, v, packed);
    }
}

/* One panel of one block. `here` points to its first row in the tall matrix, and `opposite` to that of -G. */
INLINE void NAME(panel)(int adds, const Job *job, const REAL *forms, const REAL *phases, int64_t rows, int64_t count, REAL *here, REAL *opposite, Vector packed[][2]) {
    Vector u[ROWS][2], v[ROWS][2];
    if (adds || count < PANEL) memset(u, 0, sizeof u), memset(v, 0, sizeof v);
    if (!adds) NAME(transfer)(0, here, job->row_length, rows, count, u);
    if (!adds && job->is_real) NAME(transfer)(0, opposite, -job->row_length, rows, count, v);
    if (adds && count > LANES) NAME(all_batches)(1, 2, job, forms, phases, rows, u, v, packed);
    if (adds && count <= LANES) NAME(all_batches)(1, 1, job, forms, phases, rows, u, v, packed);
    NAME(mix)(adds, job->is_real, rows * PANEL, (REAL *)u, (REAL *)v);
    if (!adds && count > LANES) NAME(all_batches)(0, 2, job, forms, phases, rows, u, v, packed);
    if (!adds && count <= LANES) NAME(all_batches)(0, 1, job, forms, phases, rows, u, v, packed);
    if (adds) NAME(transfer)(1, here, job->row_length, rows, count, u);
    if (adds && job->is_real) NAME(transfer)(1, opposite, -job->row_length, rows, count, v);
}

void NAME(ksafbb_projectors)(const Job *shared_job) {
    const Job own = *shared_job, *job = &own; /* a copy, which no store can alias */
    int64_t panels = (job->row_length + PANEL - 1) / PANEL;
    REAL *packed = job->scratch, *forms = packed + panels * job->bras * PANEL, *phases = forms + job->form_count * ROWS;
    for (int64_t member = 0; member < job->members; member++) {
        REAL *tall = (REAL *)job->tall + member * job->rows * job->row_length;
        memset(packed, 0, panels * job->bras * PANEL * sizeof(REAL));
        if (job->adds) NAME(exchange)(job, member, packed);
        for (int64_t start = job->first; start < job->last; start += ROWS) {
            int64_t rows = least(ROWS, job->last - start);
            NAME(tabulate)(job, member, start, rows, forms, phases);
            for (int64_t n = 0; n < job->row_length; n += PANEL) {
                REAL *here = tall + start * job->row_length + n, *opposite = tall + (job->rows - 1 - start) * job->row_length + n;
                Vector(*small)[2] = (Vector(*)[2])(packed + n * job->bras);
                if (job->adds) NAME(panel)(1, job, forms, phases, rows, least(PANEL, job->row_length - n), here, opposite, small);
                else NAME(panel)(0, job, forms, phases, rows, least(PANEL, job->row_length - n), here, opposite, small);
            }
        }
        if (!job->adds) NAME(exchange)(job, member, packed);
    }
}

#undef REAL
#undef NAME
#undef Vector
#undef LANES
#undef PANEL
#endif
