import type { VNode } from 'preact'
import type { Json } from '../../client/records'
import { Sparkline } from '../../ui/sparkline'
import type { Sample } from './feed-protocol'

const MOST_FIELDS = 200
const DEEPEST = 8

/** Each value in a payload, by its dotted name. A bare number has the empty name. */
type Leaves = Map<string, Json>

const known = new WeakMap<Sample, Leaves | undefined>()

function gather(value: Json, name: string, depth: number, leaves: Leaves): Leaves {
  const inner = typeof value === 'object' && value !== null && depth < DEEPEST ? Object.entries(value) : []
  if (inner.length === 0) return leaves.set(name, value)
  for (const [key, each] of inner) gather(each, depth > 0 ? `${name}.${key}` : key, depth + 1, leaves)
  return leaves
}

/** `undefined` for what is not JSON. */
function leavesOf(sample: Sample | undefined): Leaves | undefined {
  if (!sample || sample.isBinary || sample.isCut) return undefined
  if (!known.has(sample)) {
    try {
      // An id of twenty digits would be shown rounded.
      const exact = (_: string, value: Json, context?: { source?: string }): Json =>
        typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER ? (context?.source ?? value) : value
      known.set(sample, gather(JSON.parse(sample.text, exact), '', 0, new Map()))
    } catch {
      known.set(sample, undefined)
    }
  }
  return known.get(sample)
}

function Plot({ samples, name }: { samples: Sample[]; name: string }): VNode {
  const points = samples.flatMap((sample): [number, number][] => {
    const value = leavesOf(sample)?.get(name)
    return typeof value === 'number' ? [[sample.at, value]] : []
  })
  return <Sparkline description={`${name || 'The value'} over time`} points={points} isLarge={!name} />
}

export function RawPayload({ sample: { text, isCut, bytes } }: { sample: Sample }): VNode {
  return bytes === 0 ? <p class="muted">The message is empty.</p> : <pre>{isCut ? `${text} …` : text}</pre>
}

/** The newest message, with what has changed since the one before it, and a small plot for each number. */
export function PayloadView({ samples }: { samples: Sample[] }): VNode {
  const last = samples.at(-1) as Sample
  const [leaves, before] = [leavesOf(last), leavesOf(samples.at(-2))]
  if (typeof leaves?.get('') === 'number' && leaves.size === 1) {
    return (
      <>
        <strong class="reading">{last.text}</strong>
        <Plot samples={samples} name="" />
      </>
    )
  }
  if (!leaves || leaves.has('')) return <RawPayload sample={last} />
  const names = [...new Set([...leaves.keys(), ...(before?.keys() ?? [])])].filter(Boolean)
  return (
    <dl class="payload">
      {names.slice(0, MOST_FIELDS).map((name) => {
        const [value, old] = [leaves, before ?? leaves].map((each) => JSON.stringify(each.get(name)))
        return (
          <div key={name}>
            <dt>{name}</dt>
            <dd>
              {value === old ? <code>{value}</code> : value && <ins>{value}</ins>}{' '}
              {old && value !== old && <del>{old}</del>}
            </dd>
            <dd>
              <Plot samples={samples} name={name} />
            </dd>
          </div>
        )
      })}
      {names.length > MOST_FIELDS && <p class="muted">And {names.length - MOST_FIELDS} more fields.</p>}
    </dl>
  )
}
