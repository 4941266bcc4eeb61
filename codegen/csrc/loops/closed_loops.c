/* The runs of a batch advance together, so that each period of the plant fills the SIMD lanes. */
#include "closed_loops.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Periods between checks of a run. More make fewer checks, and run further past its end. */
#define WINDOW 4
/* Periods between polls of the interrupt. Fewer answer sooner, and wait for the GIL more often. */
#define POLL_PERIODS 1024
/* Consecutive runs read the noise this many rows apart. */
#define NOISE_OFFSET 61

typedef struct {
    size_t row;
    double *point;    /* a stage's states */
    double *seen;     /* a ring of the last delay + 1 measurements */
    double *previous; /* the law's last inputs, oldest first */
    double spent, spent_before, total, change; /* the last three as of the last check */
    double largest_tail, peak, earlier_peak;
} run;

typedef struct {
    const oh_loop *loop;
    int n, m, s, width;
    double *table, *points, *outcomes, *sides, *deviation;
} batch;

static double less_turns(double angle, double period)
{
    return period > 0 && fabs(angle) > period / 2 ? angle - period * rint(angle / period) : angle;
}

static double quadratic(const batch *b, const double *matrix)
{
    double sum = 0;
    for (int i = 0; i < b->s; i++)
        for (int j = 0; j < b->s; j++) sum += b->deviation[i] * *matrix++ * b->deviation[j];
    return sum;
}

/* The LQR cost-to-go. It leaves the run's deviation in the batch. */
static double tail_of(const batch *b, const run *r)
{
    for (int i = 0; i < b->s; i++)
        b->deviation[i] =
            less_turns(r->point[i] - b->loop->centre[i], i < b->n ? b->loop->periods[i] : 0);
    return quadratic(b, b->loop->S);
}

/* Measure the state in period k, and write the input that arrives then. */
static void control(const batch *b, oh_law law, run *r, size_t row, int k, double *u)
{
    const oh_loop *loop = b->loop;
    const int n = b->n, m = b->m, ring = loop->delay + 1;
    double *measured = r->seen + (size_t)(k % ring) * n;
    memcpy(measured, r->point, n * sizeof *measured);
    if (loop->noise_rows) {
        const double *noise = loop->noise + (row * NOISE_OFFSET + k) % loop->noise_rows * n;
        for (int i = 0; i < n; i++) measured[i] += noise[i];
    }
    if (k < loop->delay) {
        memcpy(u, loop->centre + b->s, m * sizeof *u);
        return;
    }
    /* The law is called only as its input arrives, so that no input has to be queued. */
    law(r->seen + (size_t)((k + 1) % ring) * n, r->previous, loop->parameters, u);
    if (!loop->memory) return;
    const size_t kept = (size_t)(loop->memory - 1) * m;
    memmove(r->previous, r->previous + m, kept * sizeof *u);
    memcpy(r->previous + kept, u, m * sizeof *u);
}

/* Take in a period's outcome and the sides of its inequalities. */
static void advance(const batch *b, run *r, const double *outcome, const double *sides,
                    double *worst)
{
    memcpy(r->point, outcome, b->s * sizeof *outcome);
    for (int i = 0; i < b->n; i++) {
        const double angle = r->point[i] - b->loop->centre[i], period = b->loop->wrapped[i];
        if (period > 0) r->point[i] -= angle - less_turns(angle, period);
    }
    r->spent += outcome[b->s];
    for (int i = 0; i < b->width && b->table[3 * i] >= 0; i++) {
        const int limit = (int)b->table[3 * i];
        const double price = b->table[3 * i + 2];
        if (sides[i] > worst[limit]) worst[limit] = sides[i];
        if (isnan(sides[i])) r->spent = NAN;
        if (sides[i] > 0 && isfinite(price)) r->spent += price * sides[i];
    }
}

/* Cost so far plus tail changes by the Bellman residual, which dies out with the loop's modes. Two
 * windows are summed, so that a residual which merely changes sign does not count. */
static int has_settled(const batch *b, run *r, double tail)
{
    const oh_loop *loop = b->loop;
    const double total = r->spent + tail, change = fabs(total - r->total);
    const double drift = (change + r->change) * fmax(loop->decay_periods / (4 * WINDOW), 0.5);
    const double size = fmin(total, r->largest_tail), paid = r->spent - r->spent_before;
    r->total = total, r->change = change, r->spent_before = r->spent;
    if (tail <= loop->rounding) return 1;
    if (!(drift <= loop->accuracy * total + loop->rounding)) return 0;
    /* Slow modes may be left, if they decay as in the linear loop. */
    const double rest = loop->rest_share * size;
    if (tail > rest && (change > paid / 2 || quadratic(b, loop->S_transient) > rest)) return 0;
    return !loop->limits || quadratic(b, loop->S_invariant) <= loop->safe_level;
}

static int ending_of(const batch *b, run *r, double tail, const double *worst, int is_due)
{
    const oh_loop *loop = b->loop;
    if (!isfinite(r->spent + tail)) return OH_LOST;
    for (int limit = 0; limit < loop->limits; limit++)
        if (worst[limit] > loop->give_up[limit]) return OH_GIVEN_UP;
    if (!loop->settles) return OH_UNFINISHED;
    if (r->spent > loop->ceiling) return OH_LOST;
    r->largest_tail = fmax(r->largest_tail, tail), r->peak = fmax(r->peak, tail);
    if (has_settled(b, r, tail)) return OH_SETTLED;
    if (!is_due) return OH_UNFINISHED;
    if (r->peak > loop->shrinkage * r->earlier_peak) return OH_LOST;
    r->earlier_peak = r->peak, r->peak = 0;
    return OH_UNFINISHED;
}

static void begin(const batch *b, run *r, const double *start, double *worst)
{
    const oh_loop *loop = b->loop;
    r->seen = r->point + b->s, r->previous = r->seen + (size_t)(loop->delay + 1) * b->n;
    for (int i = 0; i < b->s; i++) r->point[i] = i < b->n ? start[i] : loop->centre[i];
    for (int i = 0; i < loop->memory * b->m; i++) r->previous[i] = loop->centre[b->s + i % b->m];
    for (int limit = 0; limit < loop->limits; limit++) worst[limit] = -INFINITY;
    r->total = r->largest_tail = r->peak = tail_of(b, r);
    r->change = r->earlier_peak = INFINITY;
}

int oh_run_loops(oh_stage *stage, oh_law law, const oh_loop *loop, oh_interrupt interrupt,
                 size_t count, size_t first_row, const double *starts, oh_loop_summary *summaries,
                 double *worst, double *paths)
{
    const int n = oh_sizes().states, m = oh_sizes().inputs, s = oh_stage_states();
    batch b = {.loop = loop, .n = n, .m = m, .s = s, .width = oh_stage_width(stage)};
    const size_t width = b.width;
    const size_t own = s + (loop->delay + (size_t)1) * n + loop->memory * (size_t)m;
    double *memory = calloc(3 * width + s + count * (2 * s + m + 2 + width + own), sizeof *memory);
    run *runs = calloc(count + 1, sizeof *runs);
    size_t going = memory && runs ? count : 0;
    if (going) {
        b.table = memory, b.deviation = b.table + 3 * width, b.points = b.deviation + s;
        b.outcomes = b.points + count * (s + m), b.sides = b.outcomes + count * (s + 2);
        oh_stage_table(stage, b.table);
    }
    for (size_t row = 0; row < going; row++) {
        runs[row] = (run){.row = row, .point = b.sides + count * width + row * own};
        begin(&b, runs + row, starts + row * n, worst + row * loop->limits);
    }
    double next_check = loop->first_check;
    for (int k = 0; going; k++) {
        if (k % POLL_PERIODS == POLL_PERIODS - 1 && interrupt.is_raised(interrupt.context)) break;
        const int is_recorded = k % loop->stride == 0 && k / loop->stride < loop->records;
        for (size_t i = 0; i < going; i++) {
            double *point = memcpy(b.points + i * (s + m), runs[i].point, s * sizeof *point);
            control(&b, law, runs + i, first_row + runs[i].row, k, point + s);
            if (!is_recorded) continue;
            double *record = paths + (runs[i].row * loop->records + k / loop->stride) * (n + m);
            memcpy(record, point, n * sizeof *point);
            memcpy(record + n, point + s, m * sizeof *point);
        }
        oh_stage_values(stage, going, b.points, b.outcomes, b.sides);
        for (size_t i = 0; i < going; i++)
            advance(&b, runs + i, b.outcomes + i * (s + 2), b.sides + i * width,
                    worst + runs[i].row * loop->limits);

        /* Until the law's first input arrives, the tail is no cost-to-go. */
        const int periods = k + 1, is_last = periods >= loop->most_periods;
        if (!is_last && (periods % WINDOW || periods <= loop->delay)) continue;
        const int is_due = periods >= next_check;
        if (is_due) next_check = 2.0 * periods;
        size_t kept = 0;
        for (run *r = runs; r < runs + going; r++) {
            const double tail = tail_of(&b, r);
            const int ending = ending_of(&b, r, tail, worst + r->row * loop->limits, is_due);
            if (ending == OH_UNFINISHED && !is_last)
                runs[kept++] = *r;
            else
                summaries[r->row] = (oh_loop_summary){ending, periods, r->spent, tail};
        }
        going = kept;
    }
    const int had_memory = memory && runs;
    free(memory), free(runs);
    return had_memory;
}
