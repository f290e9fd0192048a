/* Interpolates radial functions in their table of quintic pieces. radial.py makes the table, and has the same in NumPy. */

#include <math.h>
#include <stdint.h>

const int ksafbb_interface = 1;

enum { POWERS = 6 };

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
