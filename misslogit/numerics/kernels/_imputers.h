/* The loops over rows that take most of an imputer's time.
 *
 * imputers.py says what each computes, and does the same in numpy where this cannot be compiled.
 * Arrays are contiguous, with rows last. Rows are taken LANES at a time, in loops of a fixed length
 * that a compiler turns into vector instructions.
 */
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("O3", "no-trapping-math", "finite-math-only", "no-signed-zeros")
/* A copy by memcpy has narrower moves than the loads that follow it, which then stall. */
#pragma GCC optimize("no-tree-loop-distribute-patterns")
#define INLINE static inline __attribute__((always_inline))
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#endif
#else
#define INLINE static inline
#endif
#ifndef CLONED
#define CLONED
#endif

#define LANES 32
#define EACH for (int i = 0; i < LANES; i++)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define WITHIN(x, low, high) MIN(MAX(x, low), high)
#define COUNT(array) ((int)(sizeof array / sizeof array[0]))
#define STRIP 256 /* rows, whose values stay in the cache */

/* Were these constants, a compiler would make slow branches of the comparisons with them. */
static volatile float odds_floor = -25;

typedef Py_ssize_t Size;
typedef float Lanes[LANES];
typedef struct {
    Size chains, bins, width, rows;
} Shape;

/* For x between -80 and 80, to a relative error of 1e-4: a power of two, times a cubic. */
INLINE float exponential(float x) {
    float power, biased = x * 1.44269504f + 127;
    int32_t whole = (int32_t)biased, bits = whole << 23;
    float rest = biased - (float)whole;
    memcpy(&power, &bits, sizeof power);
    return power * (0.9999252f + rest * (0.6958335f + rest * (0.2260672f + rest * 0.0780245f)));
}

/* With an even count of terms, in two halves that need not wait for each other. */
INLINE double polynomial(const double *terms, int count, double t) {
    double even = 0, odd = 0;
    for (int k = count - 2; k >= 0; k -= 2) {
        even = even * (t * t) + terms[k];
        odd = odd * (t * t) + terms[k + 1];
    }
    return even + t * odd;
}

/* For x between -700 and 0, to rounding error: a power of two, times Taylor's series. */
INLINE double exact_exponential(double x) {
    static const double series[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040,
                                    1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800};
    /* The addition rounds to a whole number in the last bits. Subtracting to get it back would
     * fail under fast-math, or with the x87's longer registers. */
    double rounded = x * 1.4426950408889634 + 0x1.8p52, power;
    uint64_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    double whole = (int32_t)bits, rest = x - whole * 0x1.62e42feep-1 - whole * 0x1.a39ef35793c76p-33;
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return power * polynomial(series, COUNT(series), rest);
}

/* For x above 1e-37, to an error of 2e-5: the exponent, and a series for the mantissa. */
INLINE float logarithm(float x) {
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    float whole = (float)((bits >> 23) - 127);
    bits = (bits & 0x7fffff) | 0x3f800000;
    memcpy(&x, &bits, sizeof x);
    float t = (x - 1) / (x + 1), u = t * t;
    return 0.69314718f * whole + t * (2 + u * (2.f / 3 + u * (2.f / 5 + u * (2.f / 7))));
}

/* Lanes beyond the last row are zero. */
INLINE void load(float *__restrict lanes, const float *from, Size left) {
    if (left >= LANES) {
        EACH lanes[i] = from[i];
    } else {
        memset(lanes, 0, sizeof(Lanes));
        memcpy(lanes, from, left * sizeof(float));
    }
}

INLINE void store(float *__restrict to, const float *lanes, Size left) {
    if (left >= LANES) {
        EACH to[i] = lanes[i];
    } else {
        memcpy(to, lanes, left * sizeof(float));
    }
}

/* Adds one bin's shapes times the rows' columns. A category's shapes are nearly all zero. */
INLINE void add_product(float *sum, const float *shapes, Lanes *columns, Size width) {
    for (Size a = 0; a < width; a++) {
        float shape = shapes[a];
        if (shape != 0) EACH sum[i] += shape * columns[a][i];
    }
}

/* By halves, since one long sum would wait for each of its terms. It writes over the values. */
INLINE double total(float *values, int count) {
    for (int half = count / 2; half >= 2; half /= 2)
        for (int i = 0; i < half; i++) values[i] += values[half + i];
    return (double)values[0] + values[1];
}

/* Of a finite number in half precision. The product moves the exponent's bias from 15 to 127. */
INLINE float widened(uint16_t half) {
    uint32_t bits = (uint32_t)(half & 0x8000) << 16 | (uint32_t)(half & 0x7fff) << 13;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value * 0x1p112f;
}

/* Four columns at a time, so that a row's position is read once for all of them. */
CLONED static void gather_loop(Size count, Size known, Size rows, int halves, const void *matrix,
                               const int64_t *columns, const int64_t *chosen, float *out) {
    int consecutive = 1;
    for (Size i = 1; halves && i < rows; i++) consecutive &= chosen[i] == chosen[i - 1] + 1;
    for (Size j = 0; j < count; j += 4) {
        Size from[4];
        float *to[4];
        for (int k = 0; k < 4; k++) {
            Size place = MIN(j + k, count - 1);
            from[k] = columns[place] * known, to[k] = out + place * rows;
        }
        for (Size i = 0; !halves && i < rows; i++) {
            const float *row = (const float *)matrix + chosen[i];
            for (int k = 0; k < 4; k++) to[k][i] = row[from[k]];
        }
        for (Size first = 0; halves && first < rows; first += STRIP) {
            Size length = MIN(rows - first, STRIP);
            const uint16_t *start = matrix;
            uint16_t strips[4][STRIP];
            for (Size i = 0; !consecutive && i < length; i++) {
                const uint16_t *row = start + chosen[first + i];
                for (int k = 0; k < 4; k++) strips[k][i] = row[from[k]];
            }
            for (int k = 0; k < 4; k++) {
                const uint16_t *own = consecutive ? start + from[k] + chosen[first] : strips[k];
                for (Size i = 0; i < length; i++) to[k][first + i] = widened(own[i]);
            }
        }
    }
}

/* The arguments of bin_residuals. The offset, and the bins with their weights, may be null. */
typedef struct {
    Size count, width, rows;
    const float *shapes, *base, *slopes, *offset, *weights;
    const uint8_t *bins;
} Binned;

/* ``sums`` gets minus the log-likelihood, and then its derivatives in the base. */
CLONED static void residuals_loop(Binned b, double *sums, float *by_logit, float *by_slope,
                                  Lanes *room) {
    Lanes *odds = (Lanes *)((char *)room + -(uintptr_t)room % 64); /* so no load spans two lines */
    Lanes *by_base = odds + b.count, *slopes = by_base + b.count;
    float least = odds_floor;
    memset(by_base, 0, b.count * sizeof(Lanes));
    for (Size row = 0; row < b.rows; row += LANES) {
        Size left = b.rows - row, known = b.bins ? MIN(left, LANES) : 0;
        Lanes top, weights, logs = {0}, sum = {0};
        for (Size a = 0; a < b.width; a++) load(slopes[a], b.slopes + a * b.rows + row, left);
        EACH top[i] = -3e38f, weights[i] = i < (int)MIN(left, LANES);
        if (b.bins) load(weights, b.weights + row, left);
        for (Size k = 0; k < b.count; k++) {
            Lanes logit;
            float base = b.base[k];
            if (b.offset) load(logit, b.offset + k * b.rows + row, left);
            else EACH logit[i] = 0;
            EACH logit[i] += base;
            add_product(logit, b.shapes + k * b.width, slopes, b.width);
            EACH top[i] = MAX(logit[i], top[i]);
            EACH odds[k][i] = logit[i];
        }
        for (Size i = 0; i < known; i++) logs[i] = odds[b.bins[row + i]][i];
        for (Size k = 0; k < b.count; k++) {
            EACH odds[k][i] = exponential(MAX(odds[k][i] - top[i], least));
            EACH sum[i] += odds[k][i];
        }
        EACH logs[i] = weights[i] * (top[i] - logs[i] + logarithm(sum[i]));
        if (b.bins) sums[0] += total(logs, LANES);
        for (Size i = 0; i < known; i++) odds[b.bins[row + i]][i] -= sum[i];
        EACH sum[i] = weights[i] / sum[i];
        for (Size k = 0; k < b.count; k++) {
            EACH odds[k][i] *= sum[i];
            EACH by_base[k][i] += odds[k][i];
            store(by_logit + k * b.rows + row, odds[k], left);
        }
        for (Size a = 0; a < b.width; a++) {
            Lanes moment = {0};
            for (Size k = 0; k < b.count; k++) {
                float shape = b.shapes[k * b.width + a];
                if (shape != 0) EACH moment[i] += shape * odds[k][i];
            }
            store(by_slope + a * b.rows + row, moment, left);
        }
    }
    for (Size k = 0; k < b.count; k++) sums[1 + k] = total(by_base[k], LANES);
}

/* The arguments of candidate_logs. The sets are at least LANES more than their period. */
typedef struct {
    Size count, own, rows, period;
} Offered;

CLONED static void logs_loop(Offered s, const float *table, const float *slopes, const float *level,
                             float *out) {
    float least = odds_floor;
    for (Size k = 0; k < s.count; k++) {
        for (Size row = 0, set = 0; row < s.rows; row += LANES, set = (set + LANES) % s.period) {
            Lanes z, slope;
            load(z, level + row, s.rows - row);
            for (Size a = 0; a < s.own; a++) {
                const float *own = table + (a * s.count + k) * (s.period + LANES) + set;
                load(slope, slopes + a * s.rows + row, s.rows - row);
                EACH z[i] += slope[i] * own[i];
            }
            EACH slope[i] = 1 + exponential(MAX(MIN(z[i], -z[i]), least));
            EACH z[i] = MIN(z[i], 0) - logarithm(slope[i]);
            store(out + k * s.rows + row, z, s.rows - row);
        }
    }
}

/* In double precision, and across the bins, since a chain may have a single row. */
CLONED static void draw_loop(Shape s, const double *shapes, const double *base,
                             const double *slopes, const double *uniforms, int64_t *out,
                             double *__restrict odds) {
    double least = odds_floor;
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row++) {
            double top = -1e300, sum = 0;
            int64_t below = 0;
            memcpy(odds, base + c * s.bins, s.bins * sizeof(double));
            for (Size a = 0; a < s.width; a++) {
                double slope = slopes[(c * s.width + a) * s.rows + row];
                for (Size k = 0; k < s.bins; k++) odds[k] += shapes[a * s.bins + k] * slope;
            }
            for (Size k = 0; k < s.bins; k++) top = MAX(odds[k], top);
            for (Size k = 0; k < s.bins; k++) odds[k] = exact_exponential(MAX(odds[k] - top, least));
            for (Size k = 0; k < s.bins; k++) odds[k] = sum += odds[k];
            sum *= uniforms[c * s.rows + row];
            for (Size k = 0; k + 1 < s.bins; k++) below += odds[k] <= sum;
            out[c * s.rows + row] = below;
        }
    }
}

/* Of so many equal steps from the lowest value. It never falls as the value rises. */
INLINE Size step_of(double value, double low, double scale, Size steps) {
    double place = (value - low) * scale;
    Size step = (Size)WITHIN(place, 0, (double)steps);
    return WITHIN(step, 0, steps - 1);
}

/* Bisection without branches, for LANES values at once so that their waits for memory overlap.
 * ``firsts`` says where each step starts among the sorted values, which saves most of the rounds. */
static void search_loop(const double *sorted, Size size, const double *values, Size count,
                        int64_t *out, Size steps, Size *firsts) {
    double low = size ? sorted[0] : 0, range = size ? sorted[size - 1] - low : 0;
    double scale = range > 1e-100 && range < 1e100 ? steps / range : 0;
    memset(firsts, 0, (steps + 1) * sizeof(Size));
    for (Size k = 0; steps > 1 && k < size; k++) firsts[1 + step_of(sorted[k], low, scale, steps)]++;
    for (Size k = 1; k < steps; k++) firsts[k] += firsts[k - 1];
    firsts[steps] = size;
    for (Size row = 0; row < count; row += LANES) {
        Size below[LANES], widest = 0;
        double own[LANES];
        EACH {
            own[i] = values[MIN(row + i, count - 1)];
            Size step = step_of(own[i], low, scale, steps);
            below[i] = firsts[step];
            widest = MAX(firsts[step + 1] - below[i], widest);
        }
        EACH below[i] = MIN(below[i], size - widest);
        for (Size span = widest; span > 1; span -= span / 2)
            EACH below[i] += (span / 2) & -(Size)(sorted[below[i] + span / 2 - 1] < own[i]);
        for (Size i = 0; i < MIN(count - row, LANES); i++)
            out[row + i] = below[i] + (widest && sorted[below[i]] < own[i]);
    }
}
