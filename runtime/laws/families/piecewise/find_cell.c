    /* Each cut leads to a later one, or to a cell. Cells are numbered after the cuts. */
    while (cell < $cuts) {
        $real along = 0;
        for (i = 0; i < $n; ++i) along += ${name}_planes[cell][i] * sign * y[i];
        if (along > ${name}_planes[cell][$n]) cell = ${name}_children[cell][1];
        else cell = ${name}_children[cell][0];
    }
    cell -= $cuts;
