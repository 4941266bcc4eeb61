"""Parts of the names of tests that take ten seconds or so. `make test-slow` runs these."""

SLOW = (
    "test_random_trees_agree_with_mpmath",
    "test_every_supported_function_to_second_order[portable]",
    "test_known_values_at_kinks_and_beside_branches_not_taken[portable]",
    "test_a_parameter_is_defined_and_equal_wherever_its_literal_is",
    "test_integrating_the_equations_gives_the_flow_and_its_derivatives[kinks]",
    "test_sizes_that_fill_no_tile_of_the_sweep",
    "test_aarch64.py",
    "test_builds.py",
    "test_against_ipopt.py",
    "test_limits_against_ipopt.py",
    "test_loops_come_to_rest_in_si_units[quadrotor",
    "test_every_case_reaches_the_best_known_cost[quadrotor]",
    "test_a_loop_at_50_khz_settles",
    "test_a_dask_campaign_survives_a_killed_worker",
    "test_a_pendulum_swings_up_from_hanging",
    "test_a_law_that_wraps_swings_up",
    "test_design_scales.py",
    "test_a_polynomial_law_in_sympy_equals_the_law",
    "test_the_paper_is_reproduced",
)
