/* This controller has no law. */
int oh_feedback(const $real *x, const $real *previous, const $real *parameters,
                const $real *target, $real *u)
{
    (void)x, (void)previous, (void)parameters, (void)target;
    u[0] = NAN;
    return 0;
}
