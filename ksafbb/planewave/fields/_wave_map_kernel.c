/* Applies a sparse map between arrays of waves. wave_map.py calls it, and does the same in NumPy for a machine without
 * a compiler.
 */
#include "../../core/kernel.h"

typedef struct {
    int64_t entries;
    const int32_t *sources, *targets;
    const uint8_t *is_conjugate;
    const void *factors; /* complex; or null, for 1 */
    const void *given;
    void *sums;
} Job;

const int ksafbb_interface = 1; /* to be raised, here and in wave_map.py, whenever Job changes */

/* sums[target] += factor given[source], with the latter conjugated where the entry says so. */
#define DEFINE_MAP(name, REAL) \
    void name(const Job *shared_job) { \
        const Job job = *shared_job; /* a copy, which no store can alias */ \
        const REAL *given = job.given, *factors = job.factors; \
        for (int64_t i = 0; i < job.entries; i++) { \
            const REAL *from = given + 2 * (int64_t)job.sources[i], re = from[0], im = from[1] * (1 - 2 * job.is_conjugate[i]); \
            REAL *to = (REAL *)job.sums + 2 * (int64_t)job.targets[i]; \
            if (factors) to[0] += factors[2 * i] * re - factors[2 * i + 1] * im, to[1] += factors[2 * i] * im + factors[2 * i + 1] * re; \
            else to[0] += re, to[1] += im; \
        } \
    }
DEFINE_MAP(ksafbb_map_single, float)
DEFINE_MAP(ksafbb_map_double, double)
