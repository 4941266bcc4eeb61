/* Following the parameters: the steady state at them, and the Riccati cost about it.
 *
 * The target is the equilibrium as it was written, if that is one. Otherwise it is the steady state
 * nearest to it, in a norm that moves the inputs first, and last the states that the cost weighs.
 */
#ifndef OPTIHOLD_TARGET_H
#define OPTIHOLD_TARGET_H

#include "online_state.h"

/* Change `step` as little as possible, so that it cancels the defect to first order. This makes the
 * rows of (A - I, B) orthonormal in place, by Gram and Schmidt's method. */
OUTLINE void project_on_steady_states(online *it, double *defect, double *step)
{
    double (*rows)[NZ_PADDED] = it->core.linearisation.expansions->jacobian;
    const double *mobility = it->settings.mobility;
    for (int i = 0; i < NX; i++) {
        rows[i][i] -= 1;
        defect[i] += dot(rows[i], step, NZ);
        for (int a = 0; a < NZ; a++) rows[i][a] *= mobility[a];
    }
    for (int i = 0; i < NX; i++) {
        for (int turn = 0; turn < 2 * i; turn++) { /* Twice, as the mobilities are far apart. */
            const double overlap = dot(rows[i], rows[turn % i], NZ);
            for (int a = 0; a < NZ; a++) rows[i][a] -= overlap * rows[turn % i][a];
            defect[i] -= overlap * defect[turn % i];
        }
        const double inverse = 1 / sqrt(dot(rows[i], rows[i], NZ));
        defect[i] *= inverse;
        for (int a = 0; a < NZ; a++) step[a] -= mobility[a] * (rows[i][a] *= inverse) * defect[i];
    }
}

OUTLINE double squared_norm(const problem *of, const double *a, const double *b)
{
    double sum = 0;
    for (int i = 0; i < NZ; i++) sum += of->metric[i] * square(a[i] - b[i]);
    return sum;
}

/* Newton's method for the steady state nearest to `written`, from z. Returns whether it ends. */
OUTLINE int find_steady_state(online *it, const double *written, double *z)
{
    const problem *of = &it->problem;
    double from[NZ], step[NZ], defect[NX], nominal[NZ], last_defect = 0, last_step = INFINITY;
    to_stage(it->settings.setup.centre, nominal);
    for (int round = 0, steps = 0; round < TARGET_ITERATIONS; round++) {
        const double squared_defect = linearise_at_rest(it, z, defect);
        const double noise = squared_noise(of, 1);
        /* The first step may leave a steady state, to come nearer to the written one. */
        if (!(squared_defect < (steps > 1 ? last_defect + noise : INFINITY))) {
            if (!steps) return 0;
            for (int a = 0; a < NZ; a++) z[a] = (z[a] + from[a]) / 2;
            continue;
        }
        /* What the cost does not weigh is drawn to its written value once, and then left free. */
        for (int a = 0; a < NZ; a++)
            step[a] = !steps || it->settings.is_weighed[a] ? written[a] - z[a] : 0;
        project_on_steady_states(it, defect, step);
        memcpy(from, z, sizeof from);
        for (int a = 0; a < NZ; a++) z[a] += step[a];
        const double moved = squared_norm(of, z, from), whole = squared_norm(of, z, nominal);
        const int has_stalled = moved > square(STAGNATION) * last_step;
        const double share = has_stalled ? TARGET_STALL : TARGET_TOLERANCE;
        if (moved <= square(share) * whole + noise + LEAST_COST) return isfinite(moved);
        last_defect = squared_defect, last_step = moved, steps++;
    }
    return 0;
}

/* Measure the limits' margins at the target. Returns whether the plant can rest there, and is
 * drawn there by its cost. */
OUTLINE int inspect_target(online *it)
{
    const problem *of = &it->problem;
    const oh_limits *limits = &it->settings.limits;
    newton *core = &it->core;
    double unused[NX], nominal[NZ], tilt = 0;
    int is_sound = 1;
    linearise_at_rest(it, of->centre, unused);
    to_stage(it->settings.setup.centre, nominal);
    for (int a = 0; a < NZ; a++)
        tilt += square(core->linearisation.expansions->gradient[a]) / of->metric[a];
    if (tilt > square(TILTED_COST) * squared_norm(of, of->centre, nominal) + squared_noise(of, 1))
        is_sound = 0;
#if CONSTRAINED
    const subproblem sub = subproblem_of(core);
    double *sides = core->interior_point.now.side;
    read_sides(&core->interior_point, &sub, 0, sides);
    for (int i = 0; i < of->inequalities->count; i++) {
        const int limit = of->inequalities->each[i].limit;
        if (limit < 0) continue;
        const double rounding = limits->rounding[limit] + FEASIBLE * limits->margin[limit];
        it->margins[limit] = fabs(sides[i]) > rounding ? fabs(sides[i]) : 0;
        is_sound &= sides[i] <= rounding;
    }
#else
    for (int j = 0; j < NU; j++)
        is_sound &= within_bounds(of, j, of->centre[NX + j]) == of->centre[NX + j];
#endif
    return is_sound;
}

/* The target, the margins and LQR that the problem has at its default parameters. */
RARE void aim_at_default(online *it)
{
    const oh_controller *settings = &it->settings;
    carried *last = &it->last;
    to_stage(settings->setup.centre, last->target);
    memset(last->departure, 0, sizeof last->departure);
    memcpy(last->S, settings->regulator.S, sizeof last->S);
    memcpy(last->K, settings->regulator.K, sizeof last->K);
    memcpy(it->constants, settings->setup.parameters, settings->constants * sizeof(double));
    for (int limit = 0; limit < settings->limits.count; limit++)
        it->margins[limit] = settings->limits.margin[limit];
    last->riccati_left = last->target_status = 0;
    retune(it, it->constants);
}

/* Move the target to the wanted parameters. If the plant has none there, both stay as they are. */
OUTLINE int move_target(online *it)
{
    carried *last = &it->last;
    double of_plant[PLANT_NZ], written[NZ], z[NZ];
    memcpy(of_plant, it->settings.setup.centre, sizeof of_plant);
    oh_written_target(it->wanted, of_plant);
    to_stage(of_plant, written);
    for (int a = 0; a < NZ; a++) z[a] = written[a] + last->departure[a];
    retune(it, it->wanted);
    const int is_found = find_steady_state(it, written, z);
    if (is_found) {
        for (int a = 0; a < NZ; a++) last->target[a] = z[a], last->departure[a] = z[a] - written[a];
        memcpy(it->constants, it->wanted, it->settings.parameters * sizeof(double));
        last->riccati_left = RICCATI_PERIODS;
    }
    retune(it, it->constants);
    if (is_found) last->target_status = inspect_target(it) ? 0 : TARGET_OUT_OF_REACH;
    return is_found ? 0 : BAD_PARAMETERS;
}

/* One sweep over a horizon that rests at the target is that many steps of the Riccati recursion. */
OUTLINE void improve_regulator(online *it)
{
    newton *core = &it->core;
    carried *last = &it->last;
    linearisation *periods = &core->linearisation;
    double unused[NX], change = 0;
    linearise_at_rest(it, last->target, unused);
    hold_still(&core->iterate, it->settings.horizon, last->target);
    for (int k = 1; k < core->iterate.periods; k++) {
        periods->outcomes[k] = periods->outcomes[0];
        periods->expansions[k] = periods->expansions[0];
        if (periods->gauss_newton) periods->gauss_newton[k] = periods->gauss_newton[0];
    }
    riccati unbounded = core->riccati;
    const subproblem sub = subproblem_of(core);
    const policy *first = unbounded.policies;
    unbounded.bounds = NULL;
    int is_sound = sweep(&unbounded, &sub, GAUSS_NEWTON, NULL);
    for (int i = 0; i < NX; i++) {
        is_sound &= first->P[i][i] < RICCATI_GROWTH * it->problem.metric[i]
                                         + RICCATI_GROWTH * it->settings.regulator.S[i * NX + i];
        change = larger(change,
                        fabs(first->P[i][i] / 2 - last->S[i * NX + i]) / it->problem.metric[i]);
    }
    last->riccati_left = is_sound && change > RICCATI_TOLERANCE ? last->riccati_left - 1 : 0;
    if (!is_sound) last->target_status = TARGET_OUT_OF_REACH;
    for (int i = 0; is_sound && i < NX; i++) {
        for (int a = 0; a < NX; a++) last->S[i * NX + a] = first->P[i][a] / 2;
        for (int j = 0; j < NU; j++) {
            double slope = first->row[j][i];
            for (int l = 0; l < j; l++) slope -= first->row[j][NX + l] * last->K[l * NX + i];
            last->K[j * NX + i] = slope * first->inverse_pivot[j];
        }
    }
}

INLINE int are_equal(const double *a, const double *b, int count)
{
    while (count && a[count - 1] == b[count - 1]) count--;
    return !count;
}

/* Bring the plant, the target and LQR to the wanted parameters. Returns a status. */
OUTLINE int follow_parameters(online *it)
{
    const int count = it->settings.parameters;
    int status = 0;
    if (!are_equal(it->wanted, it->constants, count)) {
        if (are_equal(it->wanted, it->settings.setup.parameters, count)) aim_at_default(it);
        else status = move_target(it);
    }
#if REFINES
    if (it->last.riccati_left) improve_regulator(it);
#endif
    return status | it->last.target_status;
}

#endif
