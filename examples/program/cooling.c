/* A hot body cools by T' = -k (T - 20)^1.25. Reads cooling.in and writes cooling.out, as older programs do. */
#include <math.h>
#include <stdio.h>

static double slope(double k, double temperature) { return -k * pow(fmax(temperature - 20, 0), 1.25); }

int main(void) {
    double k, temperature, t = 0, next;
    long steps;
    FILE *in = fopen("cooling.in", "r");
    if (!in || fscanf(in, " k = %lf T0 = %lf steps = %ld times =", &k, &temperature, &steps) != 3) {
        fprintf(stderr, "cannot read cooling.in\n");
        return 1;
    }
    FILE *out = fopen("cooling.out", "w");
    if (!out) return 1;
    fprintf(out, "COOLING 1.0\n\nminutes  temperature\n");
    for (; fscanf(in, "%lf", &next) == 1; t = next) {
        double h = (next - t) / steps;
        for (long step = 0; step < steps; step++)
            temperature += h * slope(k, temperature + h / 2 * slope(k, temperature));
        fprintf(out, "%7g  %.17g\n", next, temperature);
    }
    return fclose(out) != 0;
}
