/* The Fourier transforms of real fields on the whole mesh. mesh_transforms.py calls them, and does the same in NumPy
 * for a machine without a compiler.
 *
 * The waves are the half space (h, k, l >= 0). A transform has two steps, which the caller can share among threads.
 * One transforms columns along the first axis, between the waves and the array `halfway`. The other transforms planes
 * along the second and third axes, between `halfway` and the values. Columns without a wanted wave are passed over.
 *
 * Along the first two axes a vector holds the complex numbers of neighbouring l, and a column is one vector wide.
 * Along the third it holds LANES real lines: two of them, a and b, share one complex transform of a + ib.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <string.h>

#include "../../core/kernel.h"

typedef struct {
    int64_t first, second, third;         /* the mesh */
    int64_t columns, widest;              /* in all, and for one k. Two more follow in `halfway`: zeros, and waste */
    const void *plans[3];
    const int32_t *gather[3], *scatter[3]; /* for each axis, where its transforms find and leave their waves */
    const int32_t *points[3];              /* the order in which the transforms give the points */
    const int32_t *ranks;                  /* (third): the inverse of the last of those */
    const int32_t *starts;                 /* (second + 1): the first column of each k */
    const int32_t *ranges;                 /* (first, second, 2): the l of the wanted waves, and one past their last */
} Layout;

typedef struct {
    int64_t begin, end;    /* of k, or of the planes */
    int64_t fields, step;  /* their number, and the real numbers from one's waves or values to the next one's */
    const double *slopes;  /* (3, xyz): the reciprocal vectors, if three fields are a gradient or make a divergence */
    void *field;           /* the waves, or the values from the plane `begin` on */
    void *halfway;         /* (field, first, column, lane) */
    void *work, *spare;
} Job;

const int ksafbb_interface = 1; /* to be raised, here and in mesh_transforms.py, whenever those two change */

#define NUMBER_IN_LANE(lane) ((lane) / 2)
#define PAIRS (LANES / 2) /* complex numbers in a vector */

INLINE int64_t frequency(int64_t index, int64_t points) { return 2 * index < points ? index : index - points; }

#define REAL float
#define REAL_BYTES 4
#define NAME(name) name##_single
#include "_mesh_kernel.c"
#undef REAL
#undef REAL_BYTES
#undef NAME
#define REAL double
#define REAL_BYTES 8
#define NAME(name) name##_double
#include "_mesh_kernel.c"

#else

#include "fourier_passes.h"
#include "transposition.h"

INLINE Vector NAME(conjugate)(Vector v) { return v * -(Vector){EACH_LANE(PART_SIGN)}; }

/* One component of G, for the waves of a column. */
INLINE Vector NAME(wavevector)(const Layout *layout, const double *slopes, int64_t h, int64_t k, int64_t column) {
    const REAL start = frequency(h, layout->first) * slopes[0] + frequency(k, layout->second) * slopes[3];
    return start + (REAL)slopes[6] * ((Vector){EACH_LANE(NUMBER_IN_LANE)} + (REAL)(column * PAIRS));
}

/* The waves f(G), or i G f(G), go to `halfway`. */
void NAME(ksafbb_from_waves)(const Layout *layout, const Job *job) {
    const int64_t first = layout->first, widest = layout->widest, plane = layout->columns + 2, line = layout->third / 2 + 1;
    Vector *waves = job->work, *slopes = waves + first * widest, *done = slopes + first * widest;
    const Lines lines = {job->slopes ? slopes : waves, LANES, 0, layout->gather[0], layout->scatter[0]};
    for (int64_t k = job->begin; k < job->end; k++) {
        const int64_t count = layout->starts[k + 1] - layout->starts[k];
        for (int64_t field = 0; count && field < job->fields; field++) {
            if (!job->slopes || !field) {
                memset(waves, 0, first * widest * sizeof(Vector));
                for (int64_t h = 0; h < first; h++) {
                    const int64_t row = h * layout->second + k, low = layout->ranges[2 * row], high = layout->ranges[2 * row + 1];
                    const REAL *given = (const REAL *)job->field + field * job->step + 2 * row * line;
                    memcpy((REAL *)(waves + h * widest) + 2 * low, given + 2 * low, 2 * (high - low) * sizeof(REAL));
                }
            }
            for (int64_t h = 0; job->slopes && h < first; h++)
                for (int64_t c = 0; c < count; c++)
                    slopes[h * widest + c] = NAME(times_i)(1, waves[h * widest + c]) * NAME(wavevector)(layout, job->slopes + field, h, k, c);
            NAME(transform)(FORTH, layout->plans[0], &lines, count, (REAL *)done, first * LANES, job->spare);
            for (int64_t x = 0; x < first; x++) {
                Vector *out = (Vector *)job->halfway + (field * first + layout->points[0][x]) * plane + layout->starts[k];
                for (int64_t c = 0; c < count; c++) out[c] = done[c * first + x];
            }
        }
    }
}

/* `halfway` is added to the waves f(G), or its three fields to one as -i G . f(G). */
void NAME(ksafbb_add_to_waves)(const Layout *layout, const Job *job) {
    const int64_t first = layout->first, widest = layout->widest, plane = layout->columns + 2, line = layout->third / 2 + 1;
    Vector *waves = job->work, *slopes = waves + first * widest, *given = slopes + first * widest;
    const Lines lines = {job->slopes ? slopes : waves, LANES, 0, layout->gather[0], layout->scatter[0]};
    for (int64_t k = job->begin; k < job->end; k++) {
        const int64_t count = layout->starts[k + 1] - layout->starts[k];
        for (int64_t field = 0; count && field < job->fields; field++) {
            for (int64_t x = 0; x < first; x++) {
                const Vector *in = (Vector *)job->halfway + (field * first + layout->points[0][x]) * plane + layout->starts[k];
                for (int64_t c = 0; c < count; c++) given[c * first + x] = in[c];
            }
            NAME(transform)(BACK, layout->plans[0], &lines, count, (REAL *)given, first * LANES, job->spare);
            for (int64_t h = 0; job->slopes && h < first; h++)
                for (int64_t c = 0; c < count; c++) {
                    const Vector part = NAME(times_i)(-1, slopes[h * widest + c]) * NAME(wavevector)(layout, job->slopes + field, h, k, c);
                    waves[h * widest + c] = field ? waves[h * widest + c] + part : part;
                }
            if (job->slopes && field < 2) continue;
            for (int64_t h = 0; h < first; h++) {
                const int64_t row = h * layout->second + k, low = layout->ranges[2 * row], high = layout->ranges[2 * row + 1];
                REAL *restrict out = (REAL *)job->field + (job->slopes ? 0 : field * job->step) + 2 * row * line;
                for (int64_t i = 2 * low; i < 2 * high; i++) out[i] += ((REAL *)(waves + h * widest))[i];
            }
        }
    }
}

/* The work arrays of a plane. The `sheet` has axes (column, y), and y and z are in the order of their transforms. */
typedef struct {
    Vector *sheet, *values, *plus, *minus; /* the last two: the waves l and -l of a + ib. Zeros and waste follow them */
    Lines columns, line;
} NAME(Plane);

INLINE NAME(Plane) NAME(plane_of)(const Layout *layout, const Job *job, int64_t field, int64_t x) {
    Vector *sheet = job->work, *values = sheet + layout->widest * layout->second, *plus = values + layout->third;
    Vector *own = (Vector *)job->halfway + (field * layout->first + x) * (layout->columns + 2);
    own[layout->columns] = plus[2 * layout->widest * PAIRS] = (Vector){0};
    return (NAME(Plane)){sheet, values, plus, plus + layout->widest * PAIRS,
                         {own, 0, layout->second, layout->gather[1], layout->scatter[1]},
                         {plus, 0, 0, layout->gather[2], layout->scatter[2]}};
}

/* Planes of `halfway` go to their values. Where LANES does not divide an axis, its last group overlaps the one before. */
void NAME(ksafbb_to_values)(const Layout *layout, const Job *job) {
    const int64_t second = layout->second, third = layout->third, widest = layout->widest;
    for (int64_t field = 0; field < job->fields; field++)
        for (int64_t x = job->begin; x < job->end; x++) {
            const NAME(Plane) p = NAME(plane_of)(layout, job, field, x);
            REAL *out = (REAL *)job->field + field * job->step + (x - job->begin) * second * third;
            NAME(transform)(FORTH, layout->plans[1], &p.columns, widest, (REAL *)p.sheet, second * LANES, job->spare);
            for (int64_t group = 0; group < second; group += LANES) {
                const int64_t y = least(group, second - LANES);
                for (int64_t c = 0; c < widest; c++) {
                    Vector a[PAIRS], b[PAIRS];
                    UNROLLED (int i = 0; i < PAIRS; i++) a[i] = p.sheet[c * second + y + 2 * i], b[i] = p.sheet[c * second + y + 2 * i + 1];
                    NAME(transpose)(2, a), NAME(transpose)(2, b);
                    UNROLLED (int i = 0; i < PAIRS; i++) {
                        const Vector turned = NAME(times_i)(1, b[i]);
                        p.plus[c * PAIRS + i] = a[i] + turned, p.minus[c * PAIRS + i] = NAME(conjugate)(a[i] - turned);
                    }
                }
                p.plus[0] = (p.plus[0] + p.minus[0]) / 2; /* a wave that is its own partner is real */
                if (third % 2 == 0 && third / 2 < widest * PAIRS) p.plus[third / 2] = (p.plus[third / 2] + p.minus[third / 2]) / 2;
                NAME(transform)(FORTH, layout->plans[2], &p.line, 1, (REAL *)p.values, 0, job->spare);
                REAL *rows[LANES];
                UNROLLED (int i = 0; i < LANES; i++) rows[i] = out + layout->points[1][y + i] * third;
                for (int64_t block = 0; block < third; block += LANES) {
                    const int64_t z = least(block, third - LANES);
                    Vector v[LANES];
                    UNROLLED (int i = 0; i < LANES; i++) v[i] = p.values[layout->ranks[z + i]];
                    NAME(transpose)(1, v);
                    UNROLLED (int i = 0; i < LANES; i++) AT(rows[i], z) = v[i];
                }
            }
        }
}

/* The reverse, divided by the number of points. */
void NAME(ksafbb_from_values)(const Layout *layout, const Job *job) {
    const int64_t second = layout->second, third = layout->third, widest = layout->widest;
    const REAL scale = 0.5 / (layout->first * second * third);
    for (int64_t field = 0; field < job->fields; field++)
        for (int64_t x = job->begin; x < job->end; x++) {
            const NAME(Plane) p = NAME(plane_of)(layout, job, field, x);
            const REAL *in = (const REAL *)job->field + field * job->step + (x - job->begin) * second * third;
            for (int64_t l = third / 2; l < widest * PAIRS; l++) p.plus[l] = p.minus[l] = (Vector){0};
            for (int64_t group = 0; group < second; group += LANES) {
                const int64_t y = least(group, second - LANES);
                const REAL *rows[LANES];
                UNROLLED (int i = 0; i < LANES; i++) rows[i] = in + layout->points[1][y + i] * third;
                for (int64_t block = 0; block < third; block += LANES) {
                    const int64_t z = least(block, third - LANES);
                    Vector v[LANES];
                    UNROLLED (int i = 0; i < LANES; i++) v[i] = AT(rows[i], z);
                    NAME(transpose)(1, v);
                    UNROLLED (int i = 0; i < LANES; i++) p.values[layout->ranks[z + i]] = v[i];
                }
                NAME(transform)(BACK, layout->plans[2], &p.line, 1, (REAL *)p.values, 0, job->spare);
                p.minus[0] = p.plus[0];
                if (third % 2 == 0 && third / 2 < widest * PAIRS) p.minus[third / 2] = p.plus[third / 2];
                for (int64_t c = 0; c < widest; c++) {
                    Vector a[PAIRS], b[PAIRS];
                    UNROLLED (int i = 0; i < PAIRS; i++) {
                        const Vector plus = p.plus[c * PAIRS + i], minus = NAME(conjugate)(p.minus[c * PAIRS + i]);
                        a[i] = scale * (plus + minus), b[i] = NAME(times_i)(scale, minus - plus);
                    }
                    NAME(transpose)(2, a), NAME(transpose)(2, b);
                    UNROLLED (int i = 0; i < PAIRS; i++) p.sheet[c * second + y + 2 * i] = a[i], p.sheet[c * second + y + 2 * i + 1] = b[i];
                }
            }
            NAME(transform)(BACK, layout->plans[1], &p.columns, widest, (REAL *)p.sheet, second * LANES, job->spare);
        }
}

#endif
