import type { VNode } from 'preact'
import { reading } from './words'

interface Props {
  description: string
  /** Each a time and a value, oldest first. */
  points: [number, number][]
  isLarge?: boolean
}

export function Sparkline({ description, points, isLarge }: Props): VNode | null {
  if (points.length < 2) return null
  const values = points.map(([, value]) => value)
  const [least, most] = [Math.min(...values), Math.max(...values)]
  const [from = 0, to = 0] = [points[0]?.[0], points.at(-1)?.[0]]
  const line = points.map(([time, value], index) => {
    const x = to > from ? (time - from) / (to - from) : index / (points.length - 1)
    return `${x},${most > least ? (most - value) / (most - least) : 0.5}`
  })
  const range = `${reading(least, most - least)} to ${reading(most, most - least)}`
  return (
    <>
      <svg
        class={isLarge ? 'sparkline large' : 'sparkline'}
        role="img"
        aria-label={description}
        viewBox="0 0 1 1"
        preserveAspectRatio="none"
      >
        <title>{range}</title>
        <polyline points={line.join(' ')} />
      </svg>
      {isLarge && <small>From {range}</small>}
    </>
  )
}
