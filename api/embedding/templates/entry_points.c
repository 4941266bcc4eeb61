void ${name}_reset(${name}_state *state)
{
    oh_online_reset(state, sizeof *state, NULL);
}

void ${name}_reset_after(${name}_state *state, const $real *previous)
{
    oh_online_reset(state, sizeof *state, previous);
}

int ${name}_step(${name}_state *state, const $real *y, const $real *parameters, $real *u)
{
    return oh_online_step(state, sizeof *state, y, parameters, u);
}

int ${name}_report(${name}_state *state, $real *x, $real *parameters, $real *target, $real *plan)
{
    return oh_online_report(state, sizeof *state, x, parameters, target, plan);
}
