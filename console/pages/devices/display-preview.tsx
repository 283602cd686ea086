import font from 'oled-font-5x7'
import type { VNode } from 'preact'
import { useEffect, useRef } from 'preact/hooks'
import type { JsonObject } from '../../client/records'
import names from './agent-display.json'

const WIDTH = 32
const HEIGHT = 8

// The agent's own values, which differ from those of CSS. A test keeps the two the same.
const MS_A_COLUMN = new Map(Object.entries(names.msAColumn))
const COLORS = new Map(Object.entries(names.colors))
const UNKNOWN = [0x7f, 0x41, 0x41, 0x41, 0x7f]

function glyphOf(char: string): number[] {
  if (/\s/.test(char)) return [0, 0]
  const index = font.lookup.indexOf(char)
  return index < 0 ? UNKNOWN : font.fontData.slice(index * font.width, (index + 1) * font.width)
}

function columnsOf(text: string): number[] {
  return [...text.normalize('NFKD').replace(/\p{M}/gu, '')].flatMap((char) => [...glyphOf(char), 0])
}

function draw(canvas: HTMLCanvasElement, columns: number[], first: number): void {
  const context = canvas.getContext('2d') as CanvasRenderingContext2D
  context.clearRect(0, 0, WIDTH, HEIGHT)
  context.fillStyle = canvas.style.color
  for (let x = 0; x < WIDTH; x++)
    for (let y = 0; y < font.height; y++) if (((columns[first + x] ?? 0) >> y) & 1) context.fillRect(x, y, 1, 1)
}

/** The text that a device reports, as the agent scrolls it over a matrix of the usual size. */
export function DisplayPreview({ display: { open, say, speed, color, wrap } }: { display: JsonObject }): VNode {
  const canvas = useRef<HTMLCanvasElement>(null)
  const text = open && typeof say === 'string' ? say : ''
  const named = typeof speed === 'string' ? MS_A_COLUMN.get(speed) : undefined
  const ms = typeof speed === 'number' ? Math.max(10, speed * 1000) : (named ?? 70)
  const ink = typeof color === 'string' ? (COLORS.get(color) ?? /^#[\da-f]{6}$/i.exec(color)?.[0]) : undefined
  useEffect(() => {
    const element = canvas.current as HTMLCanvasElement
    const columns = columnsOf(text)
    // It starts with the first letters in view, so that there is something to read at once.
    let first = 0
    draw(element, columns, first)
    if (!text || matchMedia('(prefers-reduced-motion: reduce)').matches) return undefined
    const timer = setInterval(() => {
      if (first < columns.length) first++
      else if (wrap !== false) first = 1 - WIDTH
      draw(element, columns, first)
    }, ms)
    return () => clearInterval(timer)
  }, [text, ms, ink, wrap])
  return (
    <>
      <div class="matrix" role="img" aria-label={text ? `The display shows: ${text}` : 'The display is off'}>
        <canvas ref={canvas} width={WIDTH} height={HEIGHT} style={{ color: ink ?? '#ffffff' }} />
      </div>
      <p class="muted">{text ? `“${text}”, ${ms} ms a column, ${wrap === false ? 'once' : 'repeating'}` : 'Off'}</p>
    </>
  )
}
