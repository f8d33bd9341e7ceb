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
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#define ROLLED _Pragma("GCC unroll 1") /* a short loop is otherwise unrolled, and not vectorised */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#endif
#else
#define INLINE static inline
#define PREFETCH(address)
#define ROLLED
#endif
#ifndef CLONED
#define CLONED
#endif

#define LANES 32
#define QUARTER (LANES / 4)
#define EACH for (int i = 0; i < LANES; i++)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define WITHIN(x, low, high) MIN(MAX(x, low), high)
#define COUNT(array) ((int)(sizeof array / sizeof array[0]))
#define STRIP 256 /* rows, whose values stay in the cache */

/* Were these constants, a compiler would make slow branches of the comparisons with them. */
static volatile float link_limit = 30, odds_floor = -50;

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

INLINE double total(const float *values, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += values[i];
    return sum;
}

/* Some rows of a matrix, which has its rows last, and a few combinations of its columns. */
typedef struct {
    Size combinations, columns, known, rows;
    const float *coefs, *matrix;
    const int64_t *chosen;
} Chosen;

#define PAGE 1024 /* rows: a page of each column at a time is what a processor fetches ahead */

/* How many of the chosen rows, from one on, lie in the page that starts at it. */
INLINE Size within_page(Chosen t, Size first) {
    Size count = 1;
    while (first + count < t.rows && count < PAGE &&
           (uint64_t)(t.chosen[first + count] - t.chosen[first]) < PAGE)
        count++;
    return count;
}

/* The next four columns that any combination uses, from the j-th on. Returns where to go on from.
 * Once there are no more, a place is -1. */
INLINE Size next_four(Chosen t, Size j, Size *places) {
    for (int k = 0; k < 4; k++) {
        int used = 0;
        for (; j < t.columns && !used; j++)
            for (Size a = 0; a < t.combinations; a++) used |= t.coefs[a * t.columns + j] != 0;
        places[k] = used ? j - 1 : -1;
    }
    return j;
}

/* Their coefs in one combination, and whether any is not zero. The first stands in for a -1. */
INLINE int four(Chosen t, Size a, const Size *places, Size start, float *coefs,
                const float **columns) {
    int any = 0;
    for (int k = 0; k < 4; k++) {
        coefs[k] = places[k] < 0 ? 0 : t.coefs[a * t.columns + places[k]];
        columns[k] = t.matrix + MAX(places[k], MAX(places[0], 0)) * t.known + start;
        any |= coefs[k] != 0;
    }
    return any;
}

/* Whole pages are combined, since that is quicker than gathering the chosen rows. */
CLONED static void combine_loop(Chosen t, float *out, float *sums) {
    for (Size first = 0, count; first < t.rows; first += count) {
        Size start = t.chosen[first], length = MIN(t.known - start, PAGE);
        count = within_page(t, first);
        memset(sums, 0, t.combinations * PAGE * sizeof(float));
        for (Size j = 0, places[4]; j < t.columns;) {
            j = next_four(t, j, places);
            for (Size a = 0; a < t.combinations; a++) {
                float c[4], *__restrict sum = sums + a * PAGE;
                const float *x[4];
                if (!four(t, a, places, start, c, x)) continue;
                for (Size i = 0; i < length; i++)
                    sum[i] += (c[0] * x[0][i] + c[1] * x[1][i]) + (c[2] * x[2][i] + c[3] * x[3][i]);
            }
        }
        for (Size a = 0; a < t.combinations; a++)
            for (Size i = first; i < first + count; i++)
                out[a * t.rows + i] = sums[a * PAGE + t.chosen[i] - start];
    }
}

/* Here the coefs mark what is wanted. */
CLONED static void cross_loop(Chosen t, const float *residuals, double *out, float *pages) {
    memset(out, 0, t.combinations * t.columns * sizeof(double));
    for (Size first = 0, count; first < t.rows; first += count) {
        Size start = t.chosen[first], length = MIN(t.known - start, PAGE);
        count = within_page(t, first);
        memset(pages, 0, t.combinations * PAGE * sizeof(float));
        for (Size a = 0; a < t.combinations; a++)
            for (Size i = first; i < first + count; i++)
                pages[a * PAGE + t.chosen[i] - start] += residuals[a * t.rows + i];
        for (Size j = 0, places[4]; j < t.columns;) {
            j = next_four(t, j, places);
            for (Size a = 0; a < t.combinations; a++) {
                float wanted[4], sums[4][QUARTER] = {{0}};
                const float *x[4], *page = pages + a * PAGE;
                if (!four(t, a, places, start, wanted, x)) continue;
                Size row = 0;
                for (; row + QUARTER <= length; row += QUARTER) {
                    ROLLED for (int i = 0; i < QUARTER; i++) {
                        sums[0][i] += page[row + i] * x[0][row + i];
                        sums[1][i] += page[row + i] * x[1][row + i];
                        sums[2][i] += page[row + i] * x[2][row + i];
                        sums[3][i] += page[row + i] * x[3][row + i];
                    }
                }
                for (int k = 0; k < 4; k++) {
                    if (wanted[k] == 0) continue;
                    for (Size i = row; i < length; i++) sums[k][0] += page[i] * x[k][i];
                    out[a * t.columns + places[k]] += total(sums[k], QUARTER);
                }
            }
        }
    }
}

/* The arguments of bin_odds. Without an outcome there are -1 own columns. */
typedef struct {
    Size bins, width, rows, own, sets;
    const float *shapes, *base, *slopes, *table, *now, *eta, *tilt;
} Binned;

/* What is known of LANES rows. */
typedef struct {
    Lanes *slopes, *now, *eta, *tilt, *odds, *residuals, *chances, *rest;
} Room;

#define ROOM(b) ((b).width + 3 * (b).own + 5 + 4 * (b).bins)

INLINE Room room_for(Binned b, Lanes *lanes) {
    Lanes *now = lanes + b.width, *eta = now + b.own + 1, *tilt = eta + b.own + 1;
    Lanes *odds = tilt + b.own + 1;
    return (Room){lanes, now, eta, tilt, odds, odds + b.bins, odds + 2 * b.bins, odds + 3 * b.bins};
}

INLINE void load_own(float *lanes, Binned b, Size column, Size bin, Size row) {
    Size set = row % b.sets;
    load(lanes, b.table + (column * b.bins + bin) * b.sets + set, b.sets - set);
}

/* The odds of each bin, and each row's largest exponent, by which they were divided. */
INLINE void odds_of(Binned b, Room r, Size row, float *top) {
    Size left = b.rows - row;
    float limit = link_limit, least = odds_floor;
    Lanes eta = {0}, tilt = {0}; /* where the own columns are zero */
    for (Size a = 0; a < b.width; a++) load(r.slopes[a], b.slopes + a * b.rows + row, left);
    for (Size a = 0; a <= b.own; a++) {
        load(r.eta[a], b.eta + a * b.rows + row, left);
        load(r.tilt[a], b.tilt + a * b.rows + row, left);
        if (a) load(r.now[a], b.now + (a - 1) * b.rows + row, left);
        else EACH r.now[a][i] = -1;
        EACH eta[i] -= r.eta[a][i] * r.now[a][i];
        EACH tilt[i] -= r.tilt[a][i] * r.now[a][i];
    }
    EACH top[i] = -3e38f;
    for (Size k = 0; k < b.bins; k++) {
        Lanes logit, z, t, own;
        EACH logit[i] = b.base[k];
        add_product(logit, b.shapes + k * b.width, r.slopes, b.width);
        if (b.own >= 0) {
            EACH z[i] = eta[i];
            EACH t[i] = tilt[i];
            for (Size a = 1; a <= b.own; a++) {
                load_own(own, b, a - 1, k, row);
                EACH z[i] += r.eta[a][i] * own[i];
                EACH t[i] += r.tilt[a][i] * own[i];
            }
            EACH z[i] = 1 / (1 + exponential(WITHIN(-z[i], -limit, limit)));
            EACH logit[i] += (1 - z[i]) * t[i];
            EACH r.chances[k][i] = z[i];
        }
        EACH top[i] = MAX(logit[i], top[i]);
        EACH r.odds[k][i] = logit[i];
    }
    for (Size k = 0; k < b.bins; k++) {
        Lanes z;
        EACH z[i] = exponential(MAX(r.odds[k][i] - top[i], least));
        if (b.own >= 0) EACH z[i] *= r.chances[k][i];
        EACH r.odds[k][i] = z[i];
    }
}

CLONED static void odds_loop(Binned b, float *out, Lanes *lanes) {
    Room r = room_for(b, lanes);
    for (Size row = 0; row < b.rows; row += LANES) {
        Lanes top;
        odds_of(b, r, row, top);
        for (Size k = 0; k < b.bins; k++) store(out + k * b.rows + row, r.odds[k], b.rows - row);
    }
}

/* The derivatives in the tilt, from odds that are weighted chances by now. Returns its deviance. */
INLINE double tilt_derivatives(Binned b, Room r, Size row, const float *weights, float *out) {
    Lanes real, expected = {0}, own;
    float limit = link_limit;
    EACH real[i] = weights[i] * (1 - 1 / (1 + exponential(WITHIN(-r.eta[0][i], -limit, limit))));
    for (Size k = 0; k < b.bins; k++) {
        EACH r.residuals[k][i] = r.odds[k][i] * (1 - r.chances[k][i]);
        EACH expected[i] += r.residuals[k][i];
    }
    for (Size a = 1; a <= b.own; a++) {
        Lanes moment;
        EACH moment[i] = -expected[i] * r.now[a][i];
        for (Size k = 0; k < b.bins; k++) {
            load_own(own, b, a - 1, k, row);
            EACH moment[i] += r.residuals[k][i] * own[i];
        }
        store(out + a * b.rows + row, moment, b.rows - row);
    }
    EACH expected[i] -= real[i];
    store(out + row, expected, b.rows - row);
    EACH real[i] *= r.tilt[0][i];
    return -total(real, LANES);
}

/* ``sums`` gets the deviance, and then its derivatives in the base. */
CLONED static void deviance_loop(Binned b, const uint8_t *bins, const float *all_weights,
                                 double *sums, float *by_slope, float *by_tilt, Lanes *lanes) {
    Room r = room_for(b, lanes);
    memset(r.rest, 0, b.bins * sizeof(Lanes));
    sums[0] = 0;
    for (Size row = 0; row < b.rows; row += LANES) {
        Size left = b.rows - row;
        Lanes top, weights, seen = {0}, sum = {0}, logs;
        odds_of(b, r, row, top);
        load(weights, all_weights + row, left);
        for (Size i = 0; i < MIN(left, LANES); i++) seen[i] = bins[row + i];
        for (Size k = 0; k < b.bins; k++) EACH sum[i] += r.odds[k][i];
        EACH logs[i] = weights[i] * (logarithm(sum[i]) + top[i]);
        EACH sum[i] = weights[i] / sum[i];
        for (Size k = 0; k < b.bins; k++) EACH r.odds[k][i] *= sum[i];
        if (b.own >= 0) sums[0] += tilt_derivatives(b, r, row, weights, by_tilt);
        for (Size k = 0; k < b.bins; k++) {
            Lanes real;
            EACH real[i] = seen[i] == (float)k ? weights[i] : 0;
            EACH logs[i] -= real[i] * b.base[k];
            EACH r.residuals[k][i] = real[i];
            EACH r.rest[k][i] += r.odds[k][i] - real[i];
        }
        for (Size a = 0; a < b.width; a++) {
            Lanes expected = {0}, real = {0};
            for (Size k = 0; k < b.bins; k++) {
                float shape = b.shapes[k * b.width + a];
                if (shape == 0) continue;
                EACH expected[i] += shape * r.odds[k][i];
                EACH real[i] += shape * r.residuals[k][i];
            }
            EACH logs[i] -= real[i] * r.slopes[a][i];
            EACH expected[i] -= real[i];
            store(by_slope + a * b.rows + row, expected, left);
        }
        sums[0] += total(logs, LANES);
    }
    for (Size k = 0; k < b.bins; k++) sums[1 + k] = total(r.rest[k], LANES);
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
