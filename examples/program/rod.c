/* Heat in a rod, u_t = diffusivity u_xx, with one end warmed and cooled in turn and the other at 0.
 *
 * Usage: rod INPUT OUTPUT START END DIFFUSIVITY
 * Each file has the temperature at the POINTS inner points, one on each line.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define POINTS 9

static void step(double *u, double time, double ratio) {
    double left = 10 * sin(time);
    for (int i = 0; i < POINTS; i++) {
        double here = u[i], right = i + 1 < POINTS ? u[i + 1] : 0;
        u[i] += ratio * (left - 2 * here + right);
        left = here;
    }
}

int main(int count, char **arguments) {
    if (count != 6) {
        fputs("usage: rod INPUT OUTPUT START END DIFFUSIVITY\n", stderr);
        return 2;
    }
    double u[POINTS], start = atof(arguments[3]), end = atof(arguments[4]);
    double diffusivity = atof(arguments[5]), dt = 1e-3, dx = 1.0 / (POINTS + 1);
    double ratio = diffusivity * dt / (dx * dx);
    if (ratio < 0 || ratio > 0.5) {
        fprintf(stderr, "the scheme is unstable at a diffusivity of %g\n", diffusivity);
        return 1;
    }

    FILE *input = fopen(arguments[1], "r");
    for (int i = 0; i < POINTS; i++) {
        if (!input || fscanf(input, "%lf", &u[i]) != 1) {
            fprintf(stderr, "cannot read %d numbers from %s\n", POINTS, arguments[1]);
            return 1;
        }
    }
    for (long n = 0; n < lround((end - start) / dt); n++) step(u, start + n * dt, ratio);

    FILE *output = fopen(arguments[2], "w");
    if (!output) return 1;
    for (int i = 0; i < POINTS; i++) fprintf(output, "%.17g\n", u[i]);
    return fclose(output) != 0;
}
