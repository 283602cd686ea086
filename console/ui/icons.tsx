import type { VNode } from 'preact'

const OUTLINES = {
  overview: 'M2 10h4l2.5-6 3 12 2.5-6h4',
  devices: 'M5 5h10v10H5zM8 2v3m4-3v3M8 15v3m4-3v3M2 8h3m-3 4h3m10-4h3m-3 4h3',
  controls: 'M6.5 5.5h7a4.5 4.5 0 0 1 0 9h-7a4.5 4.5 0 0 1 0-9M13.5 8a2 2 0 1 0 0 4 2 2 0 0 0 0-4',
  commands: 'M3 3l15 7-15 7 3-7zM6 10h5',
  automation: 'M10 2.5a7.5 7.5 0 1 0 0 15 7.5 7.5 0 0 0 0-15M10 6v4l3 2',
  alerts: 'M10 3a5 5 0 0 0-5 5v4l-2 3h14l-2-3V8a5 5 0 0 0-5-5M8.5 17.5h3',
  topics: 'M3 4h9M6 4v12h4M6 10h4m3 0h4m-4 6h4',
  connections: 'M7 2v4m6-4v4M4 6h12v2a6 6 0 0 1-12 0zM10 14v4',
  panel: 'M3 4h14v12H3zM3 8h14',
  admin: 'M3 6h7m4 0h3M3 14h3m4 0h7M10 4h4v4h-4zM6 12h4v4H6z',
}

export type IconName = keyof typeof OUTLINES

export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg class="icon" viewBox="0 0 20 20" aria-hidden="true">
      <path d={OUTLINES[name]} />
    </svg>
  )
}
