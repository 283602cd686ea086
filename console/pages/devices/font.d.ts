declare module 'oled-font-5x7' {
  /** `fontData` has a byte for each column, with the top pixel in its lowest bit. */
  const font: { width: number; height: number; fontData: number[]; lookup: string[] }
  export default font
}
