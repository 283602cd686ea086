import t from 'tap'
import { Display } from '../../dist/agent/display/display.js'
import { columnsOf } from '../../dist/agent/display/font.js'
import { readSettings } from '../../dist/agent/display/settings.js'
import { draw } from '../../dist/agent/simulator/drawing.js'
import { SimulatedBoard } from '../../dist/agent/simulator/simulated-board.js'
import { HandClock } from './support.js'

function bench() {
  const board = new SimulatedBoard({})
  const clock = new HandClock()
  const rows = () => Array.from({ length: 8 }, (_, y) => [...board.frame.subarray(y * 32, y * 32 + 32)])
  const picture = () => rows().map((row) => row.map((color) => (color ? '#' : '.')).join(''))
  return { board, clock, picture, display: new Display(board.matrix, clock, 'hubble') }
}

t.test('text enters from the right the right way round, a column a step', async (t) => {
  const { display, clock, picture } = bench()
  display.set({ open: true, say: 'Fl', speed: 0.2 })
  for (let step = 0; step < 11; step++) t.equal(clock.fire(), 200)
  t.same(
    picture().map((row) => row.slice(20, 25)),
    ['#####', '#....', '#....', '###..', '#....', '#....', '#....', '.....'],
  )
  const before = picture()
  display.set({ open: true, color: 'blue' })
  t.same(picture(), before, 'a new colour does not start it again')
})

t.test('without wrap it passes once and leaves the matrix dark; with wrap it comes again', async (t) => {
  const { display, clock, picture } = bench()
  display.set({ open: true, say: 'Hi', wrap: false })
  const first = picture()
  let steps = 1
  for (; clock.timers.size > 0; steps++) clock.fire()
  t.notMatch(picture().join(''), '#')
  display.set({ open: true, wrap: true })
  for (let step = 0; step < steps; step++) clock.fire()
  t.same(picture(), first)
  display.set({ open: false })
  t.same([picture().join('').includes('#'), clock.timers.size], [false, 0])
})

t.test('text from a phone is shown in the nearest characters that the font has', async (t) => {
  t.same(columnsOf('“Café”\u00a0– it’s 5…\nGrüße'), columnsOf('"Cafe" - it\'s 5... Gru\u0308sse'))
  t.notSame(columnsOf('ü'), columnsOf('u'))
  t.same(columnsOf('👍'), columnsOf('語'))
})

t.test('colours and speeds are read as people write them', async (t) => {
  for (const color of ['#FF8800', 'ff8800', '#f80', '0xFF8800', [255, 136, 0], 'rgb(255, 136, 0)', '255,136,0']) {
    t.same(readSettings({ color }), { color: '#ff8800' })
  }
  t.same(
    [' Fast', '0,5', '2s', ''].map((speed) => readSettings({ speed }).speed),
    ['fast', 0.5, 2, undefined],
  )
  for (const bad of [{ color: 'constructor' }, { color: [256, 0, 0] }, { speed: 0 }, { say: 'x'.repeat(2001) }]) {
    t.throws(() => readSettings(bad), /must be/)
  }
})

t.test('the drawing shrinks to fit a small terminal', async (t) => {
  const lines = draw(bench().board, { columns: 30, rows: 8, colorDepth: 1 })
  t.ok(lines.length < 8 && lines.every((line) => line.length < 30))
})
