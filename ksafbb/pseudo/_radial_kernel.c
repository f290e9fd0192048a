/* Tabulates spherical Bessel transforms, and interpolates in their quintic pieces. radial.py has the same in NumPy. */

#include <math.h>
#include <stdint.h>

const int ksafbb_interface = 2;

enum { POWERS = 6, SERIES_TERMS = 12 };
static const double SERIES_BELOW = 2.0;

/* Write the cosine and sine of n angle for n < count. Each round of angle additions doubles the number that is known. */
static void multiples(double angle, int64_t count, double *cosine, double *sine) {
    cosine[0] = 1.0, sine[0] = 0.0;
    for (int64_t known = 1; known < count; known *= 2) {
        const double c = cos(known * angle), s = sin(known * angle);
        const int64_t further = count - known < known ? count - known : known;
        for (int64_t n = 0; n < further; n++) {
            cosine[known + n] = c * cosine[n] - s * sine[n];
            sine[known + n] = s * cosine[n] + c * sine[n];
        }
    }
}

/* Write J_l = j_l(x) / x^l = sum_k (-x^2 / 2)^k / (k! (2l + 2k + 1)!!), for small x. */
static void bessel_series(int l, const double *squares, int64_t count, double *restrict out) {
    double terms[SERIES_TERMS + 1] = {1.0};
    for (int odd = 3; odd <= 2 * l + 1; odd += 2) terms[0] /= odd;
    for (int k = 1; k <= SERIES_TERMS; k++) terms[k] = terms[k - 1] / (-2.0 * k * (2 * l + 2 * k + 1));
    for (int64_t n = 0; n < count; n++) {
        double sum = terms[SERIES_TERMS];
        for (int k = SERIES_TERMS - 1; k >= 0; k--) sum = sum * squares[n] + terms[k];
        out[n] = sum;
    }
}

/* Add sum_r weighted(r) J_l(qr), at q = n step for n < count, to `table`.
 *
 * Axes: weighted (function, r), table (function, n). `room` holds (top + 4, n), where top is the highest of `ls`.
 */
void ksafbb_tabulate(const int64_t *ls, int64_t functions, int64_t top, const double *r, const double *weighted,
                     int64_t points, double step, int64_t count, double *room, double *restrict table) {
    double *x = room, *squares = x + count, *cosine = squares + count, *bessels = cosine + count; /* cos x is J_-1 */
    for (int64_t point = 0; point < points; point++) {
        const double angle = step * fabs(r[point]);
        const int64_t small = angle * count > SERIES_BELOW ? (int64_t)(SERIES_BELOW / angle) + 1 : count;
        for (int n = 0; n < count; n++) x[n] = n * angle, squares[n] = x[n] * x[n];
        if (small < count) multiples(angle, count, cosine, bessels);
        for (int l = 0; l <= top; l++) {
            double *own = bessels + l * count;
            if (l == 0)
                for (int64_t n = small; n < count; n++) own[n] /= x[n];
            else /* upward recurrence */
                for (int64_t n = small; n < count; n++)
                    own[n] = ((2 * l - 1) * own[n - count] - own[n - 2 * count]) / squares[n];
            bessel_series(l, squares, small < count ? small : count, own);
        }
        for (int64_t function = 0; function < functions; function++) {
            const double weight = weighted[function * points + point], *own = bessels + ls[function] * count;
            for (int64_t n = 0; n < count; n++) table[function * count + n] += weight * own[n];
        }
    }
}

/* Evaluate F(q), or with `slopes` dF/d(q^2), by Horner's rule. Axes: table (power, function, piece), out (function, point). */
void ksafbb_interpolate(const double *table, int64_t functions, int64_t pieces, double step, const double *q_squared,
                        int64_t points, int64_t slopes, double *out) {
    const int64_t next_power = functions * pieces;
    for (int64_t point = 0; point < points; point++) {
        const double q = sqrt(q_squared[point]), place = q / step;
        const int64_t piece = place < pieces ? (int64_t)place : pieces - 1;
        const double t = place - piece, t_by_q_squared = slopes && q > 1e-8 ? 0.5 / (q * step) : 0.0;
        for (int64_t function = 0; function < functions; function++) {
            const double *coefficients = table + function * pieces + piece;
            double sum = 0.0;
            if (slopes) {
                for (int power = POWERS - 1; power > 0; power--) sum = sum * t + power * coefficients[power * next_power];
                sum *= t_by_q_squared;
            } else {
                for (int power = POWERS - 1; power >= 0; power--) sum = sum * t + coefficients[power * next_power];
            }
            out[function * points + point] = sum;
        }
    }
}
