/** 0xRRGGBB */
export type Color = number

export interface Size {
  readonly width: number
  readonly height: number
}

/** Colours row by row from the top left, as a viewer sees them. */
export type Frame = Uint32Array

export function paint({ width, height }: Size, colorAt: (x: number, y: number) => Color): Frame {
  const frame = new Uint32Array(width * height)
  for (let index = 0; index < frame.length; index++) frame[index] = colorAt(index % width, Math.floor(index / width))
  return frame
}

export function channelsOf(color: Color): { r: number; g: number; b: number } {
  return { r: color >> 16, g: (color >> 8) & 0xff, b: color & 0xff }
}
