/* A symmetric matrix of M x M blocks, as pairs of nodes; see symmetric.py. */

#define BLOCK (M * M)

/* y = A x, without the couplings to other ranks. */
void multiply(int64_t count, const double* diagonal, int64_t num_pairs, const int32_t* pairs,
              const double* blocks, const double* restrict x, double* restrict y)
{
  EACH(a, count) FOR(i, M)
  {
    double sum = 0;
    FOR(j, M) sum += diagonal[BLOCK * a + M * i + j] * x[M * a + j];
    y[M * a + i] = sum;
  }
  EACH(e, num_pairs)
  {
    const int64_t a = pairs[2 * e], b = pairs[2 * e + 1];
    double to_a[M] = {0}, to_b[M] = {0};
    FOR(i, M) FOR(j, M)
    {
      to_a[i] += blocks[BLOCK * e + M * i + j] * x[M * b + j];
      to_b[j] += blocks[BLOCK * e + M * i + j] * x[M * a + i];
    }
    FOR(i, M) y[M * a + i] += to_a[i];
    FOR(i, M) y[M * b + i] += to_b[i];
  }
}

/* Add each block times x at the second node of its pair to y at the first. */
void multiply_one_way(int64_t num_pairs, const int32_t* pairs, const double* blocks,
                      const double* restrict x, double* restrict y)
{
  EACH(e, num_pairs) FOR(i, M) FOR(j, M)
    y[M * (int64_t)pairs[2 * e] + i]
        += blocks[BLOCK * e + M * i + j] * x[M * (int64_t)pairs[2 * e + 1] + j];
}

/* Take a rank's rows of a scalar matrix apart. Its columns count from `first`. `sizes` receives the
 * numbers of pairs within the rank, and of those with another. */
void split_rows(int64_t count, int64_t first, const Index* starts, const Index* columns,
                const double* values, double* diagonal, int32_t* pairs, double* blocks,
                int32_t* far_rows, int64_t* far_columns, double* far_blocks, int64_t* sizes)
{
  int64_t near = 0, far = 0;
  EACH(a, count) for (int64_t e = starts[a]; e < starts[a + 1]; ++e)
  {
    const int64_t b = columns[e] - first;
    if (b < 0 || b >= count)
      far_rows[far] = a, far_columns[far] = columns[e], far_blocks[far++] = values[e];
    else if (b == a)
      diagonal[a] = values[e];
    else if (b < a && values[e] != 0)
      pairs[2 * near] = a, pairs[2 * near + 1] = b, blocks[near++] = values[e];
  }
  sizes[0] = near, sizes[1] = far;
}
