/* Sum pieces of rows into a CSR matrix with rising columns, and return its number of entries.
 *
 * A piece has `width` entries. The first `in_cells` pieces are the rows of the cells' matrices, and
 * the rest came from other ranks. Row r is the sum of the pieces `order[piece_starts[r]]` up to
 * `order[piece_starts[r + 1]]`. `rising` sorts the columns of each cell and of each further piece. */
int64_t merge_rows(int64_t owned, const int32_t* order, const int32_t* piece_starts,
                   int64_t in_cells, int64_t width, const int32_t* rising, const int64_t* cells,
                   const double* values, const int64_t* more_columns, const double* more_values,
                   Index* starts, Index* columns, double* sums)
{
  int64_t size = starts[0] = 0;
  EACH(r, owned)
  {
    for (int64_t next = piece_starts[r]; next < piece_starts[r + 1]; ++next)
    {
      const int64_t p = order[next], q = p - in_cells;
      const int64_t* column = q < 0 ? cells + p - p % width : more_columns + width * q;
      const double* value = q < 0 ? values + width * p : more_values + width * q;
      const int32_t* entries = rising + (q < 0 ? p - p % width : in_cells + width * q);
      int64_t place = starts[r];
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
