/* A controller's period: read the state, follow the parameters, and choose a safe input.
 *
 * The input comes from the first of these that works: the plan after this period's iterations, the
 * last plan that had any, the law, and LQR.
 */
#include "refinement.h"
#include "safe_input.h"
#include "target.h"

#define KEEP(array, count) ((array) = kept_memory(&pool, (size_t)(count) * sizeof *(array)))
#define TAKE(array, count) ((array) = zeroed_new(&pool, (size_t)(count) * sizeof *(array)))

/* Lay out everything but `last`, whose meaning is left as it is. Returns the bytes needed, or 0. */
RARE size_t lay_out(online *it, size_t bytes)
{
    if (bytes < sizeof *it) return 0;
    memory_pool pool = {(char *)(it + 1), (char *)it + bytes};
    const oh_controller *settings = &it->settings;
    memset(&it->settings, 0, sizeof *it - offsetof(online, settings));
    it->home = NULL;
    oh_describe_controller(&it->settings);
    if (!(it->stage = make_stage(&pool, &settings->setup, &settings->limits))) return 0;
    const int N = it->plan.periods = settings->horizon, limits = settings->limits.count;
    if (!(KEEP(it->constants, settings->constants) && KEEP(it->margins, limits)
          && KEEP(it->inputs, settings->delay + 2) && KEEP(it->duals, dual_count(it))
          && KEEP(it->plan.z, N + 1) && KEEP(it->plan.p, N + 1)
          && TAKE(it->wanted, settings->constants) && TAKE(it->path, settings->delay + 1)
          && TAKE(it->earlier, settings->memory) && TAKE(it->limit_values, limits)
          && TAKE(it->spare_duals, dual_count(it)) && TAKE(it->limit_slopes, limits * PLANT_NZ)))
        return 0;
#if ESTIMATES
    if (!(it->estimator = oh_estimator_in(&pool))) return 0;
#endif
    define_problem(&it->problem, &settings->setup, &settings->regulator, &settings->limits);
    use_stages(&it->problem, &it->stage->map, &it->stage->inequalities);
    it->problem.regulator.S = it->last.S, it->problem.regulator.K = it->last.K;
    it->problem.limits.margin = it->margins;
    it->core.problem = &it->problem, it->core.account = &it->account;
    it->core.terminal = lqr_terminal_cost(&it->problem);

    arena nodes = {.nodes = N + 1};
    newton_lay_out(&it->core, &nodes);
    if (!TAKE(nodes.memory, nodes.bytes)) return 0;
    nodes.bytes = 0;
    newton_lay_out(&it->core, &nodes);
    memcpy(it->wanted, settings->setup.parameters, settings->constants * sizeof(double));
    it->home = it;
    return ROUND_UP(bytes - (size_t)(pool.end - pool.next) + ALIGNMENT, 8);
}

size_t oh_online_reset(void *memory, size_t bytes, const double *previous)
{
    online *it = memory;
    const size_t needed = lay_out(it, bytes);
    if (!needed) return 0;
    const int rows = it->settings.delay + 2, unknown = rows - it->settings.memory;
    memset(&it->last, 0, sizeof it->last);
    aim_at_default(it);
    memcpy(it->last.x, it->last.target, sizeof it->last.x);
    hold_still(&it->plan, it->settings.horizon, it->last.target);
    memset(it->duals, 0, dual_count(it) * sizeof *it->duals);
    const int is_told = previous && unknown < rows && are_finite(previous, (rows - unknown) * NU);
    for (int row = 0; row < rows; row++) {
        const int told = row > unknown ? row - unknown : 0;
        memcpy(it->inputs[row], is_told ? previous + told * NU : it->last.target + NX,
               sizeof *it->inputs);
    }
#if ESTIMATES
    oh_estimator_reset(it->estimator);
#endif
    return needed;
}

/* Whether the memory is ready for use. Zeros count as reset, and a copy is made to work. */
OUTLINE int is_ready(void *memory, size_t bytes)
{
    online *it = memory;
    if (bytes < sizeof *it) return 0;
    if (it->home == memory) return 1;
    if (!it->home) return oh_online_reset(memory, bytes, NULL) > 0;
    if (lay_out(it, bytes)) retune(it, it->constants);
    return it->home != NULL;
}

/* A parameter that is not finite keeps its last value. */
OUTLINE int read_parameters(online *it, const double *given)
{
    int status = 0;
    if (!given) given = it->settings.setup.parameters;
    for (int i = 0; i < it->settings.parameters; i++) {
        it->wanted[i] = isfinite(given[i]) ? given[i] : it->constants[i];
        if (!isfinite(given[i]) && !it->settings.is_tracked[i]) status = BAD_PARAMETERS;
    }
    return status;
}

/* The model stands in for what was not measured. Sets `is_blind` if that is everything. */
OUTLINE int read_state(online *it, const double *y, int *is_blind)
{
    double *x = it->last.x;
#if ESTIMATES
    const int status =
        oh_estimate(it->estimator, y, it->inputs[0], it->inputs[1], it->wanted, x);
#else
    const int status = are_finite(y, PLANT_NX) ? 0 : BAD_MEASUREMENT;
    if (status && it->last.has_state) advance_state(it, it->inputs[0], it->inputs[1], x);
    if (status && !are_finite(x, PLANT_NX)) memcpy(x, it->last.target, sizeof it->last.x);
    EACH_PLANT_STATE(i) if (isfinite(y[i])) x[i] = y[i];
#endif
    *is_blind = status != 0;
    for (int i = 0; *is_blind && i < MEASUREMENTS; i++) *is_blind = !isfinite(y[i]);
    it->last.has_state |= !*is_blind;
    return status;
}

#if ESTIMATES
/* A filter that has run off to parameters with no steady state seldom finds its way back. */
OUTLINE int review_estimate(online *it)
{
    int estimate_differs = 0, others_differ = 0;
    for (int i = 0; i < it->settings.parameters; i++)
        if (it->wanted[i] != it->constants[i])
            *(it->settings.is_tracked[i] ? &estimate_differs : &others_differ) = 1;
    if (!estimate_differs || others_differ) return it->last.useless_estimates = 0;
    if (++it->last.useless_estimates < USELESS_ESTIMATES) return 0;
    it->last.useless_estimates = 0;
    oh_estimator_reset(it->estimator);
    return ESTIMATE_LOST;
}
#endif

/* The law's input, or else LQR's. Returns a status. */
OUTLINE int use_feedback(online *it, double *u)
{
    double z[NZ];
    if (it->settings.has_law) {
        const int is_feasible = ask_law(it, 0, u);
        if (are_finite(u, NU)) return is_feasible || !CONSTRAINED ? 0 : LIMIT_BROKEN;
    }
    memcpy(z, it->core.start, sizeof it->core.start);
    wrap_about_target(it, z);
    complete_by_lqr(it, z);
    memcpy(u, z + NX, NU * sizeof *u);
    if (!are_finite(z, NX)) memcpy(u, it->last.target + NX, NU * sizeof *u);
    return USED_FEEDBACK;
}

/* Whether the plan ends no nearer to the target than it begins, by LQR's measure. */
OUTLINE int plan_strays(const online *it)
{
    const problem *of = &it->problem;
    const int N = it->plan.periods;
    double unused[NX];
    const double before = linear_value(of, it->plan.z[0], unused);
    const double least = LEAST_APPROACH * smaller(1, N / of->regulator.slowest_periods);
    return !it->last.target_status && before > STRAY_NOISE * squared_noise(of, N) + LEAST_COST
           && linear_value(of, it->plan.z[N], unused) > (1 - least) * before;
}

/* Refine the plan. Returns a status, or FAILED with the plan as it was. */
OUTLINE int replan(online *it)
{
    carried *last = &it->last;
    newton *core = &it->core;
    const problem *of = &it->problem;
    const double distance = squared_distance(of, core->start);
    int status = 0, tries = 0;
    /* What failed far off, as after a wild reading, says nothing of the guesses here. */
    if (!(distance > square(VOID_SURPRISE) * last->failed_at)) last->restarts = 0;
    if (distance <= squared_noise(of, 1) + LEAST_COST && !last->target_status) {
        follow_linear_loop(it); /* It is exact here, and iterations would follow the rounding. */
        memset(it->duals, 0, dual_count(it) * sizeof *it->duals);
    } else {
        const int budget =
            last->has_started ? it->settings.iterations : it->settings.startup_iterations;
        do {
            status = refine(it, budget, choose_guess(it));
            last->restarts = status == FAILED ? (last->restarts + !last->is_warm) % FRESH_GUESSES : 0;
            last->is_warm = 0, last->failed_at = distance;
        } while (status == FAILED && it->account.iterations < budget && tries++ < FRESH_GUESSES);
    }
    const int is_first = !last->has_started;
    last->has_started = 1;
    if (status == FAILED) return FAILED;
    last->is_warm = 1;
    copy_trajectory(&it->plan, &core->iterate);
    memcpy(last->planned_target, last->target, sizeof last->planned_target);
    if (is_first) status = seek_better_plan(it, status);
    return status | (plan_strays(it) ? PLAN_STRAYS : 0);
}

/* Returns a status. Without a measurement the plan is as good as anything, while it lasts. */
OUTLINE int choose_input(online *it, int is_blind, double *u)
{
#if REFINES
    carried *last = &it->last;
    shift_plan(it);
    const int status = is_blind ? FAILED : replan(it);
    if (status != FAILED) last->plan_age = 0, last->has_plan = 1;
    else if (++last->plan_age >= it->settings.horizon) last->has_plan = last->is_warm = 0;
    if (!is_blind && last->plan_age > PLAN_PERIODS) last->has_plan = 0;
    if (last->has_plan) {
        memcpy(u, it->plan.z[0] + NX, NU * sizeof *u);
        return status == FAILED ? USED_LAST_PLAN : status;
    }
    last->plan_age = 0;
    use_feedback(it, u);
    return USED_FEEDBACK;
#else
    return use_feedback(it, u);
#endif
}

int oh_online_step(void *memory, size_t bytes, const double *y, const double *parameters, double *u)
{
    online *it = memory;
    double input[NU];
    int is_blind;
    if (!is_ready(memory, bytes)) {
        oh_controller settings;
        oh_describe_controller(&settings);
        memcpy(u, settings.setup.centre + PLANT_NX, sizeof input);
        return OUT_OF_MEMORY;
    }
    it->account = (budget){0};
    int status = read_parameters(it, parameters);
    const int had_state = it->last.has_state;
    status |= read_state(it, y, &is_blind);
    status |= follow_parameters(it);
    for (int i = 0; !ESTIMATES && !had_state && i < PLANT_NX; i++)
        if (!isfinite(y[i])) it->last.x[i] = it->last.target[i];
#if ESTIMATES
    status |= review_estimate(it);
#endif
    predict_start(it);
    /* Until something has been measured, nothing is known to be better than the last input. */
    if (it->last.has_state) status |= choose_input(it, is_blind, input);
    else memcpy(input, last_input(it), sizeof input);
    clip_input(it, input);
#if CONSTRAINED
    /* A law keeps these itself, where it has not been shifted. */
    const double *defaults = it->settings.setup.parameters;
    if (REFINES || !are_equal(it->constants, defaults, it->settings.parameters))
        keep_input_constraints(it, input);
    if (state_breaks_limit(it)) status |= LIMIT_BROKEN;
#endif
    it->last.iterations = it->account.iterations;
    memmove(it->inputs, it->inputs + 1, (size_t)(it->settings.delay + 1) * sizeof *it->inputs);
    memcpy(last_input(it), input, sizeof input);
    memcpy(u, input, sizeof input);
    return status;
}

int oh_online_report(void *memory, size_t bytes, double *x, double *parameters, double *target,
                     double *plan)
{
    const online *it = memory;
    if (!is_ready(memory, bytes)) return 0;
    if (x) memcpy(x, it->last.x, sizeof it->last.x);
    if (parameters) memcpy(parameters, it->constants, it->settings.parameters * sizeof(double));
    if (target) to_plant(it->last.target, target);
    for (int k = 0; plan && k <= REFINES * it->plan.periods; k++)
        to_plant(it->plan.z[k], plan + k * PLANT_NZ);
    return it->last.iterations;
}
