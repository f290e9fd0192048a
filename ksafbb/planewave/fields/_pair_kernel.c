/* The Fourier transforms of exact exchange, fused with the products of orbitals. pair_transforms.py calls them, and
 * does the same in NumPy for a machine without a compiler.
 *
 * A vector holds one complex number of several pairs, so every line of arithmetic reads as for one pair. Two real pairs
 * share a complex number. The transform is Cooley and Tukey's, in place: decimation in frequency leaves the waves in
 * digit-reversed order, and decimation in time takes them back. Lines that hold none of the wanted waves are passed over.
 *
 * The file includes itself once for each precision.
 */
#ifndef REAL
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
int ksafbb_is_supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
#define TARGET
int ksafbb_is_supported(void) { return 1; }
#endif

#define INLINE static inline __attribute__((always_inline)) TARGET
#define BUNDLE 16 /* lines that pass through all stages together, while they are in the cache */

typedef struct {
    int64_t first, second, third, plane; /* the mesh, and the padded length of a field's last two axes */
    int64_t rows, pairs, row_length, is_complex, to_fields;
    const int32_t *miller;  /* (row, 3) */
    const int32_t *members; /* (pair, 2): a left and a right field */
    const void *weights;    /* (pair, 2) */
    const void *left, *right; /* (field, first, plane). Without right fields, a pair is its left field alone */
    void *left_sums, *right_sums;
    void *waves; /* (row, row_length real numbers) */
    void *scratch;
} Job;

const int ksafbb_interface = 1; /* to be raised, here and in pair_transforms.py, whenever Job changes */

typedef float Words __attribute__((vector_size(32)));
typedef int32_t Places __attribute__((vector_size(32)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector((Words)(a), (Words)(b), __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle((Words)(a), (Words)(b), (Places){__VA_ARGS__})
#endif

/* Transpose a square of `count` vectors, by exchanging blocks of 16, 8 and 4 bytes. */
INLINE void transpose(int count, Words *v) {
    for (int apart = count / 2, bytes = 16; apart; apart /= 2, bytes /= 2)
        for (int i = 0; i < count; i++) {
            if (i & apart) continue;
            Words a = v[i], b = v[i + apart];
            if (bytes == 16) v[i] = SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11), v[i + apart] = SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
            if (bytes == 8) v[i] = SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13), v[i + apart] = SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15);
            if (bytes == 4) v[i] = SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14), v[i + apart] = SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15);
        }
}

typedef struct {
    int64_t points, stages;
    int radix[32];
    int32_t *place; /* of each frequency, after the forward transform */
    void *roots;    /* (point, 2): exp(2 pi i point / points) */
} Axis;

INLINE int32_t place_of(const Axis *axis, int32_t frequency) {
    while (frequency < 0) frequency += axis->points;
    while (frequency >= axis->points) frequency -= axis->points;
    return axis->place[frequency];
}

#define REAL float
#define SWAPPED 1, 0, 3, 2, 5, 4, 7, 6
#define REALS 0, 0, 2, 2, 4, 4, 6, 6
#define IMAGINARIES 1, 1, 3, 3, 5, 5, 7, 7
#define SIGNS {-1, 1, -1, 1, -1, 1, -1, 1}
#define NAME(name) name##_single
#include "_pair_kernel.c"
#define REAL double
#define SWAPPED 2, 3, 0, 1, 6, 7, 4, 5
#define REALS 0, 1, 0, 1, 4, 5, 4, 5
#define IMAGINARIES 2, 3, 2, 3, 6, 7, 6, 7
#define SIGNS {-1, 1, -1, 1}
#define NAME(name) name##_double
#include "_pair_kernel.c"

#else

typedef REAL NAME(Vector) __attribute__((vector_size(32)));
typedef REAL NAME(Unaligned) __attribute__((vector_size(32), aligned(sizeof(REAL))));
#define Vector NAME(Vector)
#define LANES ((int)(32 / sizeof(REAL)))
#define PICK(v, places) ((Vector)SHUFFLE(v, v, places))
#define AT(numbers, offset) (*(NAME(Unaligned) *)((REAL *)(numbers) + (offset)))
#define TIMES(a, b, sign) (is_complex ? (a) * PICK(b, REALS) + PICK(a, SWAPPED) * (PICK(b, IMAGINARIES) * (sign * (Vector)SIGNS)) : (a) * (b))

/* The discrete Fourier transform of `radix` points. Swapping a number's parts and multiplying by `turn` gives +-i times it. */
INLINE void NAME(butterfly)(int radix, Vector v[5], const Vector *turn) {
    if (radix == 2) {
        Vector sum = v[0] + v[1];
        v[1] = v[0] - v[1], v[0] = sum;
    } else if (radix == 3) {
        Vector sum = v[1] + v[2], odd = v[1] - v[2], even = v[0] - (REAL)0.5 * sum;
        odd = PICK(odd, SWAPPED) * (*turn * (REAL)0.8660254037844386);
        v[0] += sum, v[1] = even + odd, v[2] = even - odd;
    } else if (radix == 4) {
        Vector a = v[0] + v[2], b = v[1] + v[3], even = v[0] - v[2], odd = v[1] - v[3];
        odd = PICK(odd, SWAPPED) * *turn;
        v[0] = a + b, v[2] = a - b, v[1] = even + odd, v[3] = even - odd;
    } else {
        const REAL c1 = 0.30901699437494745, c2 = -0.8090169943749475, s1 = 0.9510565162951535, s2 = 0.5877852522924731;
        Vector a = v[1] + v[4], b = v[2] + v[3], c = v[1] - v[4], d = v[2] - v[3];
        c = PICK(c, SWAPPED) * *turn, d = PICK(d, SWAPPED) * *turn;
        Vector even1 = v[0] + c1 * a + c2 * b, even2 = v[0] + c2 * a + c1 * b, odd1 = s1 * c + s2 * d, odd2 = s2 * c - s1 * d;
        v[0] += a + b, v[1] = even1 + odd1, v[4] = even1 - odd1, v[2] = even2 + odd2, v[3] = even2 - odd2;
    }
}

/* One stage, on pieces of `length` points. The lines begin at data + starts[line], and their points lie `stride` apart. */
INLINE void NAME(stage)(int radix, int back, const Axis *axis, int64_t length, Vector *data, int64_t stride, const int32_t *starts, int64_t lines) {
    const int64_t span = length / radix, apart = span * stride, points = axis->points, step = points / length;
    const Vector turn = (REAL)(back ? 1 : -1) * (Vector)SIGNS;
    for (int64_t k = 0; k < span; k++) {
        Vector cosines[5], sines[5], v[5];
        for (int r = 1; r < radix; r++) {
            const REAL *root = (const REAL *)axis->roots + 2 * r * k * step;
            cosines[r] = root[0] - (Vector){0}, sines[r] = root[1] * turn;
        }
#define EACH_LINE(twiddles) \
    for (int64_t point = k; point < points; point += length) \
        for (int64_t line = 0; line < lines; line++) { \
            Vector *at = data + point * stride + starts[line]; \
            for (int r = 0; r < radix; r++) v[r] = at[r * apart]; \
            if (!back) NAME(butterfly)(radix, v, &turn); \
            for (int r = 1; twiddles && r < radix; r++) v[r] = v[r] * cosines[r] + PICK(v[r], SWAPPED) * sines[r]; \
            if (back) NAME(butterfly)(radix, v, &turn); \
            for (int r = 0; r < radix; r++) at[r * apart] = v[r]; \
        }
        if (k) EACH_LINE(1) else EACH_LINE(0)
#undef EACH_LINE
    }
}

INLINE void NAME(all_stages)(int back, const Axis *axis, Vector *data, int64_t stride, const int32_t *starts, int64_t count) {
    for (int64_t first = 0; first < count; first += BUNDLE) {
        int64_t lines = count - first < BUNDLE ? count - first : BUNDLE, length = back ? 1 : axis->points;
        for (int64_t stage = 0; stage < axis->stages; stage++) {
            int radix = axis->radix[back ? axis->stages - 1 - stage : stage];
            length *= back ? radix : 1;
            if (radix == 2) NAME(stage)(2, back, axis, length, data, stride, starts + first, lines);
            if (radix == 3) NAME(stage)(3, back, axis, length, data, stride, starts + first, lines);
            if (radix == 4) NAME(stage)(4, back, axis, length, data, stride, starts + first, lines);
            if (radix == 5) NAME(stage)(5, back, axis, length, data, stride, starts + first, lines);
            length /= back ? 1 : radix;
        }
    }
}

static __attribute__((noinline)) TARGET void NAME(transform)(int back, const Axis *axis, Vector *data, int64_t stride, const int32_t *starts, int64_t count) {
    if (back) NAME(all_stages)(1, axis, data, stride, starts, count);
    else NAME(all_stages)(0, axis, data, stride, starts, count);
}

/* Factorise an axis, and tabulate it at `room`. Return the end of the tables. */
static char *NAME(plan)(Axis *axis, int64_t points, char *room) {
    static const int radices[] = {5, 4, 3, 2};
    REAL *roots = axis->roots = room;
    axis->points = points, axis->stages = 0, axis->place = (int32_t *)(roots + 2 * points);
    for (int64_t rest = points, i = 0; i < 4; i++)
        for (; rest % radices[i] == 0; rest /= radices[i]) axis->radix[axis->stages++] = radices[i];
    for (int64_t point = 0; point < points; point++) {
        int64_t place = 0, rest = point, length = points;
        for (int64_t stage = 0; stage < axis->stages; rest /= axis->radix[stage++])
            length /= axis->radix[stage], place += rest % axis->radix[stage] * length;
        axis->place[point] = place;
        roots[2 * point] = cos(6.283185307179586 * point / points), roots[2 * point + 1] = sin(6.283185307179586 * point / points);
    }
    return room + 32 * points;
}

/* Fill a plane with left times conj(right), for the pairs from `pair` on. */
INLINE void NAME(products)(int is_complex, const Job *job, int64_t pair, int64_t index, Vector *plane) {
    const int width = is_complex ? LANES / 2 : LANES;
    const int64_t length = job->plane * (1 + is_complex);
    const REAL *left[LANES], *right[LANES];
    for (int lane = 0; lane < width; lane++) {
        const int32_t *members = job->members + 2 * (pair + lane < job->pairs ? pair + lane : pair);
        left[lane] = (const REAL *)job->left + (members[0] * job->first + index) * length;
        right[lane] = job->right ? (const REAL *)job->right + (members[1] * job->first + index) * length : 0;
    }
    for (int64_t at = 0; at < length; at += LANES, plane += width) {
        Words v[LANES];
        for (int lane = 0; lane < width; lane++) {
            Vector a = AT(left[lane], at);
            v[lane] = (Words)(job->right ? TIMES(a, AT(right[lane], at), -1) : a);
        }
        transpose(width, v);
        for (int lane = 0; lane < width; lane++) plane[lane] = (Vector)v[lane];
    }
}

/* With the plane's potentials V, add weight V right to the left sums, and weight conj(V) left to any right sums. */
INLINE void NAME(add_products)(int is_complex, const Job *job, int64_t pair, int64_t index, Vector *plane) {
    const int width = is_complex ? LANES / 2 : LANES;
    const int64_t length = job->plane * (1 + is_complex);
    for (int64_t at = 0; at < job->plane; at += width) {
        Words v[LANES];
        for (int lane = 0; lane < width; lane++) v[lane] = (Words)plane[at + lane];
        transpose(width, v);
        for (int lane = 0; lane < width; lane++) plane[at + lane] = (Vector)v[lane];
    }
    for (int lane = 0; lane < width && pair + lane < job->pairs; lane++) {
        const int32_t *members = job->members + 2 * (pair + lane);
        const int64_t left = (members[0] * job->first + index) * length, right = (members[1] * job->first + index) * length;
        const Vector *v = plane + lane;
        if (!job->right) {
            for (int64_t at = 0; at < length; at += LANES) AT(job->left_sums, left + at) = v[at / LANES * width];
            continue;
        }
        const REAL *weights = (const REAL *)job->weights + 2 * (pair + lane), forth = weights[0], back = weights[1];
        for (int64_t at = 0, i = 0; at < length; at += LANES, i += width) {
            Vector a = AT(job->right, right + at);
            AT(job->left_sums, left + at) += forth * TIMES(a, v[i], 1);
        }
        for (int64_t at = 0, i = 0; back && at < length; at += LANES, i += width) {
            Vector a = AT(job->left, left + at);
            AT(job->right_sums, right + at) += back * TIMES(a, v[i], -1);
        }
    }
}

/* A column is a line along the first axis that holds a wave. `stage` has them in bundles: (bundle, point, column). */
TARGET void NAME(ksafbb_pairs)(const Job *shared_job) {
    const Job own = *shared_job, *job = &own; /* a copy, which no store can alias */
    const int64_t points = job->first, area = job->second * job->third, bundle = points * BUNDLE;
    Vector *plane = job->scratch, *stage = plane + job->plane;
    Axis axes[3];
    char *room = NAME(plan)(axes, job->first, (char *)(stage + (area / BUNDLE + 1) * bundle));
    room = NAME(plan)(axes + 2, job->third, NAME(plan)(axes + 1, job->second, room));
    int32_t *number = (int32_t *)room, *columns = number + area, *along_third = columns + area;
    int32_t *along_second = along_third + job->second, *places = along_second + job->third, neighbours[BUNDLE];
    int64_t count = 0, used = 0;
    memset(number, 0, area * sizeof(int32_t));
    for (int64_t row = 0; row < job->rows; row++) {
        places[row] = place_of(axes + 1, job->miller[3 * row + 1]) * job->third + place_of(axes + 2, job->miller[3 * row + 2]);
        number[places[row]] = 1;
    }
    for (int64_t l = 0; l < job->third; l++) {
        int32_t any = 0;
        for (int64_t k = 0; k < job->second; k++) any |= number[k * job->third + l];
        if (any) along_second[used++] = l;
    }
    for (int64_t at = 0; at < area; at++)
        if (number[at]) number[at] = count / BUNDLE * bundle + count % BUNDLE, columns[count++] = at;
    for (int64_t row = 0; row < job->rows; row++) places[row] = number[places[row]] + BUNDLE * place_of(axes, job->miller[3 * row]);
    for (int64_t k = 0; k < job->second; k++) along_third[k] = k * job->third;
    for (int i = 0; i < BUNDLE; i++) neighbours[i] = i;

    const int width = job->is_complex ? LANES / 2 : LANES;
    for (int64_t pair = 0; pair < job->pairs; pair += width) {
        const int64_t offset = pair / width * LANES;
        if (job->to_fields) {
            memset(stage, 0, (count + BUNDLE - 1) / BUNDLE * bundle * sizeof(Vector));
            for (int64_t row = 0; row < job->rows; row++) stage[places[row]] = AT(job->waves, row * job->row_length + offset);
            for (int64_t first = 0; first < count; first += BUNDLE)
                NAME(transform)(1, axes, stage + first * points, BUNDLE, neighbours, count - first < BUNDLE ? count - first : BUNDLE);
            for (int64_t index = 0; index < points; index++) {
                memset(plane, 0, job->plane * sizeof(Vector));
                for (int64_t i = 0; i < count; i++) plane[columns[i]] = stage[number[columns[i]] + BUNDLE * index];
                NAME(transform)(1, axes + 1, plane, job->third, along_second, used);
                NAME(transform)(1, axes + 2, plane, 1, along_third, job->second);
                if (job->is_complex) NAME(add_products)(1, job, pair, index, plane);
                else NAME(add_products)(0, job, pair, index, plane);
            }
            continue;
        }
        for (int64_t index = 0; index < points; index++) {
            if (job->is_complex) NAME(products)(1, job, pair, index, plane);
            else NAME(products)(0, job, pair, index, plane);
            NAME(transform)(0, axes + 2, plane, 1, along_third, job->second);
            NAME(transform)(0, axes + 1, plane, job->third, along_second, used);
            for (int64_t i = 0; i < count; i++) stage[number[columns[i]] + BUNDLE * index] = plane[columns[i]];
        }
        for (int64_t first = 0; first < count; first += BUNDLE)
            NAME(transform)(0, axes, stage + first * points, BUNDLE, neighbours, count - first < BUNDLE ? count - first : BUNDLE);
        const REAL scale = (REAL)1 / (points * area);
        for (int64_t row = 0; row < job->rows; row++) AT(job->waves, row * job->row_length + offset) = scale * stage[places[row]];
    }
}

#undef REAL
#undef SWAPPED
#undef REALS
#undef IMAGINARIES
#undef SIGNS
#undef NAME
#undef Vector
#undef LANES
#undef PICK
#undef AT
#undef TIMES
#endif
