/* Inequalities by a primal-dual interior-point method, with Mehrotra's predictor and corrector.
 *
 * Each inequality g <= 0 is elastic:  g + slack - excess = 0  with both positive, at the cost
 * price * excess. A soft constraint is exactly that. For a hard one the price is an exact penalty,
 * raised until no excess is left, so the linearised problem always has a solution and an
 * infeasible start converges to the least violation. The duals of slack and excess add up to the
 * price. Eliminating all four leaves a stiffness and a force on g, which join the stage's
 * quadratic model, and the Riccati sweep is the same as without constraints.
 */
#ifndef OPTIHOLD_INTERIOR_POINT_H
#define OPTIHOLD_INTERIOR_POINT_H

#include "lane_math.h"
#include "riccati.h"

/* What is known of each inequality of a stage, the same at all stages. */
typedef struct {
    double *scale;      /* a typical size of g */
    double *metric;     /* weighs a residual as the problem's metric weighs a defect */
    double *price;      /* of the excess */
    double *soft_price; /* the same if it is part of the cost, else 0 */
    double *forces, *changes; /* scratch */
} inequality_scales;

/* Each array has a number for each inequality of each stage. */
typedef struct {
    double *side, *slack, *excess;
} primal_values;

typedef struct {
    int width; /* inequalities a stage */
    inequality_scales each;
    primal_values now, trial;
    double *dual, *excess_dual, *stiffness;
    double *slack_step, *excess_step, *dual_step;
    condensed_stage *condensed;
    double barrier;                 /* the complementarity that the step aims for */
    double gap;                     /* the iterate's mean complementarity */
    double primal_room, dual_room;  /* the shares of the step that keep everything positive */
    int is_elastic;                 /* whether hard limits are being broken at a low price */
    int raises;                     /* of the hard prices */
    double violation_before;        /* the last raise */
} interior_point;

RARE void interior_point_lay_out(interior_point *it, int width, arena *from)
{
    double **of_nodes[] = {&it->now.side,   &it->now.slack,   &it->now.excess, &it->trial.side,
                           &it->trial.slack, &it->trial.excess, &it->dual,     &it->excess_dual,
                           &it->stiffness,  &it->slack_step,  &it->excess_step, &it->dual_step};
    double **of_stage[] = {&it->each.scale,      &it->each.metric, &it->each.price,
                           &it->each.soft_price, &it->each.forces, &it->each.changes};
    const int keeps = width == it->width;
    for (size_t a = 0; a < sizeof of_nodes / sizeof *of_nodes; a++)
        *of_nodes[a] = arena_take(from, keeps ? *of_nodes[a] : NULL, width * sizeof(double));
    for (size_t a = 0; a < sizeof of_stage / sizeof *of_stage; a++)
        *of_stage[a] = arena_take_once(from, keeps ? *of_stage[a] : NULL, width * sizeof(double));
    TAKE_NODES(from, it->condensed);
    if (from->memory) it->width = width;
}

INLINE size_t row_of(const interior_point *it, int k) { return (size_t)k * it->width; }

/* In a loop over the inequalities of stage k on lanes: i within the stage, e within all. */
#define EACH_INEQUALITY(it, k) \
    for (size_t i = 0, e = row_of(it, k); i < (size_t)(it)->width; i += LANES, e += LANES)
#define AT(array) lane_load((array) + e)
#define OF_STAGE(array) lane_load((array) + i)

INLINE lane lane_larger(lane a, lane b) { return lane_select(lane_less(b, a), a, b); }

INLINE double lane_largest(lane a)
{
    double most = LANE(a, 0);
    for (int l = 1; l < LANES; l++) most = larger(most, LANE(a, l));
    return most;
}

OUTLINE void read_sides(const interior_point *it, const subproblem *sub, int first, double *sides)
{
    const inequalities *table = sub->problem->inequalities;
    for (int k = first; k < sub->about->periods; k++)
        read_inequalities(table, stage_values(sub, k), sub->about->z[k], sides + row_of(it, k));
}

INLINE int is_rigid(const inequalities *table, int i)
{
    return table->each[i].limit < 0 || is_input_bound(table, i);
}

/* Size the inequalities by the iterate, which has its slopes, and set the prices. */
RARE void scale_inequalities(interior_point *it, const subproblem *sub, double cost_scale)
{
    const problem *of = sub->problem;
    const inequalities *table = of->inequalities;
    read_sides(it, sub, 0, it->now.side);
    for (int i = 0; i < it->width; i++) {
        const inequality *one = table->each + i;
        const double margin = one->limit < 0 ? 1 : of->limits.margin[one->limit];
        double reach = 0, steepest = 0;
        for (int k = 0; k < sub->about->periods; k++) {
            reach = larger(reach, fabs(it->now.side[row_of(it, k) + i] + margin));
            if (one->source >= table->watches || one->limit < 0) continue;
            const double *slope = stage_slopes(sub, k)[one->source];
            double squared = 0;
            for (int a = 0; a < NZ; a++) squared += square(slope[a]) / of->metric[a];
            steepest = larger(steepest, squared);
        }
        if (one->source >= table->watches)
            steepest = 1 / of->metric[NX + (one->source - table->watches) % NU];
        double scale = larger(margin, SCALE_OF_REACH * reach);
        if (margin == 0) scale = larger(scale, SCALE_OF_REACH * sqrt(cost_scale * steepest));
        it->each.scale[i] = scale = scale > 0 ? scale : 1;
        it->each.metric[i] = steepest > 0 ? 1 / steepest : cost_scale / square(scale);
        it->each.soft_price[i] = isfinite(one->price) ? one->price : 0;
        it->each.price[i] =
            isfinite(one->price)
                ? one->price
                : (is_rigid(table, i) ? NO_ELASTICITY : FIRST_PRICE) * cost_scale / scale;
    }
    it->is_elastic = it->raises = 0, it->violation_before = INFINITY;
}

/* Move the inputs from node `first` on off their bounds, by `share` of their room. */
RARE void push_inputs_inside(const problem *of, trajectory *at, int first, double share)
{
    for (int j = 0; j < NU; j++) {
        const double lower = of->regulator.lower[j], upper = of->regulator.upper[j];
        const double rest = of->centre[NX + j];
        double reach = sqrt(squared_distance(of, at->z[first]) / of->metric[NX + j]);
        for (int k = first; k < at->periods; k++)
            reach = larger(reach, fabs(at->z[k][NX + j] - rest));
        const double push = share * smaller(upper - lower, reach);
        for (int k = first; k < at->periods; k++)
            at->z[k][NX + j] = larger(lower + push, smaller(upper - push, at->z[k][NX + j]));
    }
}

/* Put the stages from `first` on the central path of `barrier`, with slacks of at least `share` of
 * their scales. A hard inequality that is broken gets a residual, and no excess to speak of, until
 * the method has turned elastic. */
RARE void centre_stages(interior_point *it, const subproblem *sub, int first, double barrier,
                        double share)
{
    read_sides(it, sub, first, it->now.side);
    for (int k = first; k < sub->about->periods; k++) {
        for (int i = 0; i < it->width; i++) {
            const size_t e = row_of(it, k) + i;
            const double g = it->now.side[e], price = it->each.price[i];
            const double least = is_input_bound(sub->problem->inequalities, i) && g < 0
                                     ? 0 : share * it->each.scale[i];
            const double slack = larger(larger(fabs(g), least), 2 * barrier / price);
            const int is_paid = g > 0 && (it->each.soft_price[i] > 0 || it->is_elastic);
            const double lesser = barrier / slack, greater = price - lesser;
            it->dual[e] = is_paid ? greater : lesser;
            it->excess_dual[e] = is_paid ? lesser : greater;
            it->now.slack[e] = barrier / it->dual[e];
            it->now.excess[e] = barrier / it->excess_dual[e];
        }
    }
}

/* Give the kernels the duals after `share` of their step. */
OUTLINE void publish_multipliers(interior_point *it, const subproblem *sub, int first, double share)
{
    const inequalities *table = sub->problem->inequalities;
    for (int k = first; table->watches && k < sub->about->periods; k++) {
        EACH_INEQUALITY(it, k)
            lane_store(it->each.forces + i,
                       share ? AT(it->dual) + share * AT(it->dual_step) : AT(it->dual));
        sum_by_source(table, it->each.forces, 1, table->scratch);
        memcpy(sub->linearisation->multipliers + (size_t)k * table->watches, table->scratch,
               table->watches * sizeof(double));
    }
}

/* The inequalities' part of the merit function. */
typedef struct {
    double soft_cost, penalty; /* the prices paid: those that belong to the cost, and the others */
    double log_sum;            /* of all slacks and excesses */
    double multiplied_residual, squared_residual;
} barrier_terms;

/* Read the sides of sub's trajectory into `at`, and measure them, with the duals after `share` of
 * their step. A slack that is nearly what the side leaves is set to that, which spares a
 * constraint far from its limit the cost of its own nonlinearity. */
OUTLINE barrier_terms measure_barrier(const interior_point *it, const subproblem *sub,
                                      const primal_values *at, double share)
{
    lane soft = splat(0), penalty = soft, logs = soft, multiplied = soft, squared = soft;
    read_sides(it, sub, 0, at->side);
    for (int k = 0; k < sub->about->periods; k++) {
        EACH_INEQUALITY(it, k) {
            const lane excess = AT(at->excess), left = excess - AT(at->side), kept = AT(at->slack);
            const lane slack = lane_select(lane_less(SLACK_RESET * kept, left), left, kept);
            const lane residual = slack - left, soft_price = OF_STAGE(it->each.soft_price);
            const lane dual = share ? AT(it->dual) + share * AT(it->dual_step) : AT(it->dual);
            lane_store(at->slack + e, slack);
            soft += soft_price * excess;
            penalty += (OF_STAGE(it->each.price) - soft_price) * excess;
            logs += lane_log(slack * (excess * OF_STAGE(it->each.price)));
            multiplied += dual * residual;
            squared += OF_STAGE(it->each.metric) * residual * residual;
        }
    }
    return (barrier_terms){lane_sum(soft), lane_sum(penalty), lane_sum(logs), lane_sum(multiplied),
                           lane_sum(squared)};
}

INLINE double pair_count(const interior_point *it, const subproblem *sub)
{
    return 2.0 * it->width * sub->about->periods;
}

/* Add the inequalities' stiffness to each stage's Hessian, and measure the gap. */
OUTLINE void condense_hessians(interior_point *it, const subproblem *sub)
{
    lane products = splat(0);
    for (int k = 0; k < sub->about->periods; k++) {
        EACH_INEQUALITY(it, k) {
            const lane slack = AT(it->now.slack), excess = AT(it->now.excess);
            const lane dual = AT(it->dual), excess_dual = AT(it->excess_dual);
            lane_store(it->stiffness + e,
                       dual * excess_dual / (slack * excess_dual + excess * dual));
            products += slack * dual + excess * excess_dual;
        }
        add_stiffness(sub->problem->inequalities, stage_slopes(sub, k),
                      it->stiffness + row_of(it, k), cost_hessian(sub, k),
                      &it->condensed[k].hessian);
    }
    it->gap = lane_sum(products) / pair_count(it, sub);
}

/* What the slack and the excess would be if their duals stayed, for the complementarity `barrier`
 * and with `correction` of the second-order term that the steps in memory give. */
INLINE void central_values(const interior_point *it, size_t e, double barrier, double correction,
                           lane *slack, lane *excess)
{
    lane of_slack = splat(barrier), of_excess = of_slack;
    if (correction) {
        of_slack -= correction * AT(it->dual_step) * AT(it->slack_step);
        of_excess += correction * AT(it->dual_step) * AT(it->excess_step);
    }
    *slack = of_slack / AT(it->dual), *excess = of_excess / AT(it->excess_dual);
}

/* Add the inequalities' forces to each stage's gradient. The step arrays are left holding the
 * central values, for expand_step. */
OUTLINE void condense_gradients(interior_point *it, const subproblem *sub, double barrier,
                                double correction)
{
    for (int k = 0; k < sub->about->periods; k++) {
        EACH_INEQUALITY(it, k) {
            lane slack = splat(0), excess = slack;
            if (barrier) central_values(it, e, barrier, correction, &slack, &excess);
            lane_store(it->slack_step + e, slack), lane_store(it->excess_step + e, excess);
            lane_store(it->each.forces + i,
                       AT(it->dual) + AT(it->stiffness) * (AT(it->now.side) + slack - excess));
        }
        add_forces(sub->problem->inequalities, stage_slopes(sub, k), it->each.forces,
                   sub->linearisation->expansions[k].gradient, it->condensed[k].gradient);
    }
}

/* What a step does to the barrier problem. */
typedef struct {
    double price_slope, log_slope; /* of the prices paid, and of the sum of logarithms */
    double multiplied_residual, old_multiplied_residual; /* by the new duals, and the old */
    double of_primal, of_dual, of_both; /* the complementarity's terms in the two step lengths */
} barrier_measures;

/* From the step of z to those of slacks, excesses and duals, and how much of them can be taken. */
OUTLINE barrier_measures expand_step(interior_point *it, const subproblem *sub,
                                     const trajectory *step)
{
    lane primal_fall = splat(0), dual_fall = primal_fall, price = primal_fall, logs = price;
    lane multiplied = price, old = price, of_primal = price, of_dual = price, of_both = price;
    for (int k = 0; k < sub->about->periods; k++) {
        read_changes(sub->problem->inequalities, stage_slopes(sub, k), step->z[k],
                     it->each.changes);
        EACH_INEQUALITY(it, k) {
            const lane side = AT(it->now.side), slack = AT(it->now.slack);
            const lane excess = AT(it->now.excess);
            const lane dual = AT(it->dual), excess_dual = AT(it->excess_dual);
            const lane central_slack = AT(it->slack_step), central_excess = AT(it->excess_step);
            const lane dual_step =
                AT(it->stiffness)
                * (OF_STAGE(it->each.changes) + side + central_slack - central_excess);
            const lane rise = dual_step / dual, fall = dual_step / excess_dual;
            const lane slack_step = central_slack - slack - slack * rise;
            const lane excess_step = central_excess - excess + excess * fall;
            const lane of_slack = slack_step / slack, of_excess = excess_step / excess;
            lane_store(it->dual_step + e, dual_step);
            lane_store(it->slack_step + e, slack_step);
            lane_store(it->excess_step + e, excess_step);
            primal_fall = lane_larger(primal_fall, lane_larger(-of_slack, -of_excess));
            dual_fall = lane_larger(dual_fall, lane_larger(-rise, fall));
            price += OF_STAGE(it->each.price) * excess_step, logs += of_slack + of_excess;
            const lane residual = side + slack - excess;
            multiplied += (dual + dual_step) * residual, old += dual * residual;
            of_primal += slack_step * dual + excess_step * excess_dual;
            of_dual += dual_step * (slack - excess);
            of_both += dual_step * (slack_step - excess_step);
        }
    }
    it->primal_room = 1 / larger(lane_largest(primal_fall), DBL_MIN);
    it->dual_room = 1 / larger(lane_largest(dual_fall), DBL_MIN);
    return (barrier_measures){lane_sum(price),  lane_sum(logs),      lane_sum(multiplied),
                              lane_sum(old),    lane_sum(of_primal), lane_sum(of_dual),
                              lane_sum(of_both)};
}

/* The mean complementarity after the longest steps of the predictor. */
INLINE double predicted_gap(const interior_point *it, const subproblem *sub, barrier_measures step)
{
    const double primal = smaller(1, it->primal_room), dual = smaller(1, it->dual_room);
    const double change = primal * step.of_primal + dual * (step.of_dual + primal * step.of_both);
    return larger(0, it->gap + change / pair_count(it, sub));
}

/* The trial's slacks and excesses after `length` of the step. */
OUTLINE void step_primal(interior_point *it, int periods, double length)
{
    for (size_t e = 0; e < row_of(it, periods); e += LANES) {
        lane_store(it->trial.slack + e, AT(it->now.slack) + length * AT(it->slack_step));
        lane_store(it->trial.excess + e, AT(it->now.excess) + length * AT(it->excess_step));
    }
}

/* Make the trial the iterate, and move the duals by `length` of their step. */
OUTLINE void accept_trial(interior_point *it, int periods, double length)
{
    const primal_values left = it->now;
    it->now = it->trial, it->trial = left;
    for (size_t e = 0; e < row_of(it, periods); e += LANES) {
        lane_store(it->dual + e, AT(it->dual) + length * AT(it->dual_step));
        lane_store(it->excess_dual + e, AT(it->excess_dual) - length * AT(it->dual_step));
    }
}

/* The hard inequalities that an iterate breaks. */
typedef struct {
    double total;   /* of their sides, each over its scale */
    int node, which; /* the first */
    double amount;  /* its side */
} violation;

RARE violation find_violation(const interior_point *it, const problem *of, int periods)
{
    violation found = {0};
    for (int k = 0; k < periods; k++) {
        for (int i = 0; i < it->width; i++) {
            const size_t e = row_of(it, k) + i;
            const inequality *one = of->inequalities->each + i;
            const double side = smaller(it->now.side[e], it->now.excess[e] - it->now.slack[e]);
            if (it->each.soft_price[i] > 0 || one->limit < 0) continue;
            if (k == 0 && one->is_in_lag) continue; /* That is the caller's to check. */
            const double reach =
                it->each.scale[i] / (of->limits.margin[one->limit] ? 1 : SCALE_OF_REACH);
            if (!(side > FEASIBLE * reach + of->limits.rounding[one->limit])) continue;
            if (found.total == 0) found = (violation){0, k, i, side};
            found.total += side / it->each.scale[i];
        }
    }
    return found;
}

/* Multiply the hard limits' prices. Returns what the iterate's violations would cost at them. */
RARE double change_prices(interior_point *it, const inequalities *table, int periods, double factor)
{
    double penalty = 0;
    for (int i = 0; i < it->width; i++) {
        if (it->each.soft_price[i] > 0 || is_rigid(table, i)) continue;
        it->each.price[i] *= factor;
        for (size_t e = i; e < row_of(it, periods); e += it->width)
            penalty += it->each.price[i] * larger(0, it->now.side[e]);
    }
    return penalty;
}

#endif
