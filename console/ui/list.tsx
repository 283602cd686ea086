import type { ComponentChildren, VNode } from 'preact'
import { withQuery } from '../client/api'
import { queryValue, setQuery } from '../client/route'
import { useLoad, type Watch } from '../client/use-load'
import { Await, Empty } from './basics'

export type Columns<Row> = Record<string, (row: Row) => ComponentChildren>

interface TableProps<Row> {
  columns: Columns<Row>
  empty: ComponentChildren
  /** Keeps a row's open dialog with its record when the list shifts. */
  keyOf?: (row: Row) => string
}

/** On a phone each row becomes a small card, labelled from `data-label`. */
export function Table<Row>({ rows, columns, empty, keyOf }: TableProps<Row> & { rows: Row[] }): VNode {
  if (rows.length === 0) return <Empty>{empty}</Empty>
  return (
    <table class="list">
      <thead>
        <tr>
          {Object.keys(columns).map((head) => (
            <th key={head} scope="col">
              {head || <span class="hidden">Actions</span>}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row, index) => (
          <tr key={keyOf?.(row) ?? index}>
            {Object.entries(columns).map(([head, cell]) => (
              <td key={head} data-label={head}>
                <div class={head ? undefined : 'actions'}>{cell(row)}</div>
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  )
}

interface PagedProps {
  route: string
  watch?: Watch | undefined
  limit?: number | undefined
}

export function List<Row>({ route, watch, limit, ...table }: TableProps<Row> & PagedProps): VNode {
  return <Paged<Row> {...{ route, watch, limit }}>{(rows) => <Table rows={rows} {...table} />}</Paged>
}

/** One page at a time of one of the API's lists, so that its length does not matter. */
export function Paged<Row>({
  route,
  watch,
  limit = 25,
  children,
}: PagedProps & { children(rows: Row[]): ComponentChildren }): VNode {
  // Named after what is listed, since a page may have several lists.
  const key = `${route.split('?')[0]?.split('/').at(-1)}Page`
  const page = Math.max(Number.parseInt(queryValue(key), 10) || 1, 1)
  const setPage = (next: number): void => setQuery(key, next > 1 ? String(next) : '')
  const loaded = useLoad<Row[]>(withQuery(route, { limit, page }), watch)
  const { total = 0 } = loaded
  return (
    <>
      <Await loaded={loaded}>{children}</Await>
      {(total > limit || page > 1) && (
        <nav class="pager" aria-label="Pages">
          <span class="muted">
            {((page - 1) * limit + 1).toLocaleString()}–{Math.min(page * limit, total).toLocaleString()} of{' '}
            {total.toLocaleString()}
          </span>
          <button type="button" disabled={page === 1} onClick={() => setPage(page - 1)}>
            Previous
          </button>
          <button type="button" disabled={page * limit >= total} onClick={() => setPage(page + 1)}>
            Next
          </button>
        </nav>
      )}
    </>
  )
}
