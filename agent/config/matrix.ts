import type { Json } from '../../common/json.js'
import { decimalOf, readBoolean, readChoice, readWhole, textOf, Unfit, unfit } from '../values.js'
import { fieldsOf } from './fields.js'

const CORNERS = { 'top-left': [], 'top-right': [], 'bottom-left': [], 'bottom-right': [] }
const COLOR_ORDERS = { grb: [], rgb: [], brg: [], bgr: [], gbr: [], rbg: [] }
const FIELDS = {
  device: ['spi', 'spiDevice'],
  size: [],
  width: [],
  height: [],
  wiring: [],
  serpentine: ['zigzag'],
  start: [],
  colorOrder: ['colourOrder'],
  brightness: ['maxBrightness', 'brightnessCap'],
}

export interface MatrixConfig {
  device: string
  width: number
  height: number
  /** Which way the chain of LEDs runs. */
  wiring: 'columns' | 'rows'
  /** Whether every second run goes backwards. */
  serpentine: boolean
  start: keyof typeof CORNERS
  colorOrder: keyof typeof COLOR_ORDERS
  /** The share of full power, up to 1. */
  brightness: number
}

export function readMatrix(written: Json): MatrixConfig {
  const fields = fieldsOf(written === true ? {} : written, 'matrix', FIELDS)
  if (fields.size !== undefined && (fields.width ?? fields.height) !== undefined) {
    throw new Unfit('matrix gives both size and width or height')
  }
  const [, width, height] =
    /^(\d+) ?[x×*] ?(\d+)$/i.exec(textOf(fields.size ?? '32x8')) ?? unfit('matrix.size', 'like "32x8"', fields.size)
  const device = textOf(fields.device ?? '/dev/spidev0.0') || unfit('matrix.device', 'a path', fields.device)
  return {
    device: device.replace(/^(?:spidev)?(\d+\.\d+)$/, '/dev/spidev$1'),
    width: readWhole(fields.width ?? width, 'matrix.width', 1, 256),
    height: readWhole(fields.height ?? height, 'matrix.height', 1, 64),
    wiring: readChoice(fields.wiring ?? 'columns', 'matrix.wiring', {
      columns: ['column', 'vertical'],
      rows: ['row', 'horizontal'],
    }),
    serpentine: readBoolean(fields.serpentine ?? true, 'matrix.serpentine'),
    start: readChoice(fields.start ?? 'top-left', 'matrix.start', CORNERS),
    colorOrder: readChoice(fields.colorOrder ?? 'grb', 'matrix.colorOrder', COLOR_ORDERS),
    brightness: readBrightness(fields.brightness ?? 0.1),
  }
}

/** A bare 50 could be a percentage or a step out of 255, so it is refused. */
function readBrightness(value: Json): number {
  const text = textOf(value)
  const share = text.endsWith('%') ? decimalOf(text.slice(0, -1).trim()) / 100 : decimalOf(text)
  return share > 0 && share <= 1 ? share : unfit('matrix.brightness', 'above 0 and up to 1, or like "25%"', value)
}
