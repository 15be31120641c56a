// What the CPU allows: the bootstrap filter on dpf-2d, written for that model alone, in float64.
// Usage: limit PARTICLES ROWS. It simulates its own stream, and prints the CPU seconds per row and
// the mean error of z.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static inline uint32_t mix(uint32_t h) {
  h ^= h >> 16;
  h *= 0x7feb352dU;
  h ^= h >> 15;
  h *= 0x846ca68bU;
  return h ^ (h >> 16);
}

static inline double unit(uint32_t h) { return ((int32_t)(mix(h) >> 8) + 0.5) * (1.0 / 16777216); }

static double normal(void) { return sqrt(-2 * log(1 - drand48())) * cos(6.283185307 * drand48()); }

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  int n = atoi(argv[1]), rows = atoi(argv[2]);
  double *restrict x = calloc(n, 8), *restrict z = calloc(n, 8), *restrict weight = calloc(n, 8);
  double *restrict old_x = calloc(n, 8), *restrict old_z = calloc(n, 8);
  int *restrict parent = calloc(n + 2, 4);
  double true_x = 0, true_z = 0, error = 0;
  clock_t start = clock();
  for (int t = 0; t < rows; t++) {
    if (t % 250 == 0) {
      true_x = true_z = 0;
      for (int i = 0; i < n; i++) x[i] = z[i] = 0;
    }
    double kick = normal(), drive = 8 * cos(1.2 * t), push = true_z / (1 + true_z * true_z);
    true_z = true_x + 0.5 * true_z + 25 * push + drive + 0.1 * kick + 3.16 * normal();
    true_x += push + kick;
    double y = atan(true_x) + true_z * true_z / 20 + normal(), total = 0, mean = 0;

    uint32_t key = mix(t + 1);
    for (int i = 0; i < n; i++) old_x[i] = x[parent[i]], old_z[i] = z[parent[i]];
    for (int i = 0; i < n; i++) {
      double radius = sqrt(-2 * log(unit(key + 2 * i))), phase = 6.2831853 * unit(key + 2 * i + 1);
      double u = radius * sin(phase), v = radius * sin(phase + 1.5707963);
      double bump = old_z[i] / (1 + old_z[i] * old_z[i]);
      x[i] = old_x[i] + bump + u;
      z[i] = old_x[i] + 0.5 * old_z[i] + 25 * bump + drive + 0.1 * u + 3.16 * v;
      double miss = y - atan(x[i]) - z[i] * z[i] * 0.05;
      weight[i] = exp(fmax(-0.5 * miss * miss, -60));
      total += weight[i];
      mean += weight[i] * z[i];
    }
    error += fabs(mean / total - true_z);

    // Systematic resampling: mark where each particle's offspring begin, then fill the gaps.
    double reach = drand48(), scale = n / total;
    for (int i = 0; i < n; i++) parent[i] = 0;
    for (int i = 0; i < n; i++) {
      int at = reach;
      parent[at < n ? at : n] = i;
      reach += weight[i] * scale;
    }
    for (int i = 1, last = parent[0]; i < n; i++) parent[i] = last = parent[i] > last ? parent[i] : last;
  }
  printf("%g %g\n", (double)(clock() - start) / CLOCKS_PER_SEC / rows, error / rows);
}
