    /* Take the branch of least cost. A gate is a piece's cost less that of the cell's first. */
    {
        $real lowest = 0;
        piece = ${name}_first[cell];
        for (i = piece + 1; i < ${name}_first[cell + 1]; ++i) {
            $real value = 0;
            for (k = 0; k < $gate_terms; ++k) value += ${name}_gates[i - cell - 1][k] * term[k];
            if (value < lowest) {
                lowest = value;
                piece = i;
            }
        }
    }
