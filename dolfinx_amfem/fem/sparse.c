/* Sum `count` pieces of rows into a CSR matrix with rising columns, and return its size.
 *
 * A piece has `width` entries. The first `in_cells` are the rows of the cells' matrices, and the
 * rest came from other ranks; `rising` lists the entries of each by rising column. Rows from `owned` on are left out. `order` is room for a number for
 * each piece; `starts` is zero and has two entries more than there are rows. */
int64_t merge_rows(int64_t owned, int64_t count, const int32_t* rows, int64_t in_cells,
                   int64_t width, const int32_t* rising,
                   const int64_t* cells, const double* values, const int64_t* more_columns,
                   const double* more_values, int32_t* order, int64_t* starts, Index* columns,
                   double* sums)
{
  EACH(p, count) if (rows[p] < owned) ++starts[rows[p] + 2];
  EACH(r, owned) starts[r + 2] += starts[r + 1];
  EACH(p, count) if (rows[p] < owned) order[starts[rows[p] + 1]++] = p;

  int64_t size = 0, next = 0;
  EACH(r, owned)
  {
    const int64_t first = size;
    for (; next < starts[r + 1]; ++next)
    {
      const int64_t p = order[next], q = p - in_cells;
      const int64_t* column = q < 0 ? cells + p - p % width : more_columns + width * q;
      const double* value = q < 0 ? values + width * p : more_values + width * q;
      const int32_t* entries = rising + (q < 0 ? p - p % width : in_cells + width * q);
      int64_t place = first;
      FOR(e, width)
      {
        const int k = entries[e];
        while (place < size && columns[place] < column[k])
          ++place;
        if (place == size || columns[place] != column[k])
        {
          for (int64_t i = size++; i > place; --i)
            columns[i] = columns[i - 1], sums[i] = sums[i - 1];
          columns[place] = column[k], sums[place] = 0;
        }
        sums[place] += value[k];
      }
    }
    starts[r + 1] = size;
  }
  return size;
}

/* Move the entries outside `width` columns from `first` on to a second matrix, and count the rest
 * from `first`. Returns the size of the second. */
int64_t split_columns(int64_t rows, int64_t first, int64_t width, Index* starts, Index* columns,
                      double* values, Index* far_starts, Index* far_columns, double* far_values)
{
  int64_t near = 0, far = 0;
  far_starts[0] = 0;
  EACH(r, rows)
  {
    for (int64_t i = near + far; i < starts[r + 1]; ++i)
      if (columns[i] >= first && columns[i] < first + width)
        columns[near] = columns[i] - first, values[near++] = values[i];
      else
        far_columns[far] = columns[i], far_values[far++] = values[i];
    starts[r + 1] = near, far_starts[r + 1] = far;
  }
  return far;
}

/* Sum entries of a symmetric matrix, each given once, into the CSR matrix of `owned` rows from
 * `first` on, and return its size. `starts` is zero and has two entries more than there are rows. */
int64_t sum_entries(int64_t count, const Index* places, const double* values, int64_t first,
                    int64_t owned, int64_t* starts, Index* columns, double* sums)
{
#define EACH_OWNED(action) \
  EACH(e, count) FOR(side, 1 + (places[2 * e] != places[2 * e + 1])) \
  { \
    const int64_t row = places[2 * e + side] - first; \
    if (row >= 0 && row < owned) \
      action; \
  }
  EACH_OWNED(++starts[row + 2])
  EACH(r, owned) starts[r + 2] += starts[r + 1];
  EACH_OWNED((columns[starts[row + 1]] = places[2 * e + !side],
              sums[starts[row + 1]++] = values[e]))

  int64_t size = 0, next = 0;
  EACH(r, owned)
  {
    for (const int64_t begin = size; next < starts[r + 1]; ++next)
    {
      const Index column = columns[next];
      const double value = sums[next];
      int64_t place = size;
      while (place > begin && columns[place - 1] > column)
        --place;
      if (place > begin && columns[place - 1] == column)
      {
        sums[place - 1] += value;
        continue;
      }
      for (int64_t i = size++; i > place; --i)
        columns[i] = columns[i - 1], sums[i] = sums[i - 1];
      columns[place] = column, sums[place] = value;
    }
    starts[r + 1] = size;
  }
  return size;
}
