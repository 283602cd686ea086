import type { VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { counted, legible } from '../../ui/words'
import type { TopicTree, TreeRow } from './tree'

/** As in topics.css. */
const ROW_HEIGHT = 32
const SPARE_ROWS = 8
const FRESH_MS = 700
const PREVIEW_LENGTH = 160

function Line({ row, index, tree, now }: { row: TreeRow; index: number; tree: TopicTree; now: number }): VNode {
  const { branch, label, depth, isOpen } = row
  const last = branch.samples.at(-1)
  const isChosen = tree.chosen.value === branch
  const click = ({ target }: MouseEvent): void => {
    const isOnArrow = (target as HTMLElement).classList.contains('arrow')
    if (isOpen !== undefined && (isOnArrow || isChosen || !isOpen)) tree.setOpen(branch, !isOpen)
    tree.choose(branch)
  }
  return (
    // biome-ignore lint/a11y/useKeyWithClickEvents lint/a11y/useFocusableInteractive: the tree has the focus and the keys
    <div
      role="treeitem"
      id={`topic-${branch.id}`}
      aria-level={depth + 1}
      aria-expanded={isOpen}
      aria-selected={isChosen}
      style={{ top: `${index * ROW_HEIGHT}px`, '--depth': Math.min(depth, 8) }}
      onClick={click}
    >
      <span class="arrow" />
      <span class="name">{legible(label) || '(empty level)'}</span>
      {branch.isRetained && <span class="tag">retained</span>}
      {last ? (
        <code class="value">{last.text.slice(0, PREVIEW_LENGTH)}</code>
      ) : (
        <span class="value">{counted(branch.topics, 'topic')}</span>
      )}
      <span class={now - (branch.rate.lastAt ?? 0) < FRESH_MS ? 'rate fresh' : 'rate'}>{branch.rate.text(now)}</span>
    </div>
  )
}

/** Only the rows in sight are drawn, so their number does not matter. */
export function TreeView({ tree, rows, now }: { tree: TopicTree; rows: TreeRow[]; now: number }): VNode {
  const box = useRef<HTMLDivElement>(null)
  const [scrolledTo, setScrolledTo] = useState(0)
  const anchor = useRef<{ rows: TreeRow[]; index: number }>(null)
  const chosen = tree.chosen.value
  const inSight = Math.ceil(innerHeight / ROW_HEIGHT)
  const first = Math.max(0, Math.min(scrolledTo, rows.length - inSight) - SPARE_ROWS)

  // Topics that appear further up must not push away what someone is reading.
  useLayoutEffect(() => {
    const { rows: before, index = 0 } = anchor.current ?? {}
    const moved = before !== rows && index > 0 ? rows.findIndex(({ branch }) => branch === before?.[index]?.branch) : -1
    anchor.current = { rows, index: moved < 0 ? scrolledTo : moved }
    if (moved < 0 || moved === index || !box.current) return
    box.current.scrollTop += (moved - index) * ROW_HEIGHT
    setScrolledTo(moved)
  })

  const moveTo = (wanted: number): void => {
    const index = Math.max(0, Math.min(wanted, rows.length - 1))
    const [element, row] = [box.current, rows[index]]
    if (!element || !row) return
    tree.choose(row.branch)
    const top = index * ROW_HEIGHT
    element.scrollTop = Math.min(top, Math.max(element.scrollTop, top + ROW_HEIGHT - element.clientHeight))
  }
  const press = (event: KeyboardEvent): void => {
    const at = rows.findIndex(({ branch }) => branch === chosen)
    const { isOpen, depth = 0 } = rows[at] ?? {}
    const page = Math.floor((box.current?.clientHeight ?? 0) / ROW_HEIGHT)
    const toggle = (): unknown => chosen && isOpen !== undefined && tree.setOpen(chosen, !isOpen)
    const toParent = (): unknown => depth > 0 && moveTo(rows.findLastIndex((row, to) => to < at && row.depth < depth))
    const act = {
      ArrowDown: () => moveTo(at + 1),
      ArrowUp: () => moveTo(at - 1),
      PageDown: () => moveTo(at + page),
      PageUp: () => moveTo(at - page),
      Home: () => moveTo(0),
      End: () => moveTo(rows.length),
      ArrowRight: () => (isOpen ? moveTo(at + 1) : toggle()),
      ArrowLeft: () => (isOpen ? toggle() : toParent()),
      Enter: toggle,
    }[event.key]
    if (!act || event.altKey || event.ctrlKey || event.metaKey) return
    event.preventDefault()
    act()
  }
  return (
    <div
      ref={box}
      class="tree"
      role="tree"
      aria-label="Topics"
      tabIndex={0}
      aria-activedescendant={chosen && `topic-${chosen.id}`}
      onKeyDown={press}
      onScroll={({ currentTarget }) => setScrolledTo(Math.floor(currentTarget.scrollTop / ROW_HEIGHT))}
    >
      <div style={{ height: `${rows.length * ROW_HEIGHT}px` }}>
        {rows.slice(first, first + inSight + 2 * SPARE_ROWS).map((row, index) => (
          <Line key={row.branch.id} row={row} index={first + index} tree={tree} now={now} />
        ))}
      </div>
    </div>
  )
}
