    for (i = 0; i < $m; ++i) u[i] = 0;
    for (k = 0; k < $size; ++k) {
        $real term = 1;
        for (i = 0; i < $factors; ++i) term *= p[${name}_coordinates[k][i]][${name}_powers[k][i]];
        for (i = 0; i < $m; ++i) u[i] += ${name}_coefficients[k][i] * term;
    }
