/* What herding with the product Matern 3/2 kernel costs when its loops are fused and vectorised.
 * It times the steps alone: the candidates and their potentials are given, as random numbers.
 *
 *   cc -O3 -march=native -ffast-math herding_floor.c -lm && ./a.out CANDIDATES DIMENSION POINTS
 */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define TILE 256 /* Candidates handled at once. Coordinates are stored d x N. */

static double *filled(size_t count, double scale) {
    double *values = aligned_alloc(64, count * sizeof(double));
    for (size_t i = 0; i < count; i++) values[i] = scale * rand() / RAND_MAX;
    return values;
}

/* Add the kernel row of candidate `chosen` to `sums`, and return the next choice. */
static size_t step(const double *restrict points, const double *restrict potential,
                   double *restrict sums, size_t count, size_t d, size_t chosen, double taken) {
    const double *point = points + chosen;
    double record = DBL_MAX;
    size_t winner = 0;
    for (size_t first = 0; first < count; first += TILE) {
        double exponent[TILE], product[TILE], low = DBL_MAX;
        for (int i = 0; i < TILE; i++) exponent[i] = 0, product[i] = 1;
        for (size_t j = 0; j < d; j++)
            for (int i = 0; i < TILE; i++) {
                double a = fabs(points[j * count + first + i] - point[j * count]);
                exponent[i] -= a;
                product[i] *= 1 + a;
            }
        for (int i = 0; i < TILE; i++) {
            sums[first + i] += product[i] * exp(exponent[i]);
            product[i] = sums[first + i] - taken * potential[first + i];
            low = fmin(low, product[i]);
        }
        for (int i = 0; low < record && i < TILE; i++)
            if (product[i] == low) record = low, winner = first + i;
    }
    return winner;
}

int main(int argc, char **argv) {
    if (argc < 4) return 2;
    size_t count = atol(argv[1]) / TILE * TILE, d = atol(argv[2]), n = atol(argv[3]), chosen = 0;
    double *points = filled(count * d, 2), *potential = filled(count, 0.1), *sums = filled(count, 0);
    clock_t start = clock();
    for (size_t k = 1; k < n; k++) chosen = step(points, potential, sums, count, d, chosen, k);
    printf("%f seconds, ending at %zu\n", (double)(clock() - start) / CLOCKS_PER_SEC, chosen);
}
