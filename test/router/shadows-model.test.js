import { deepStrictEqual } from 'node:assert'
import { isDeepStrictEqual } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { absentShadow, applyPatch, deltaOf, metadataOf } from '../../dist/router/shadows/document.js'
import { readRequest } from '../../dist/router/shadows/requests.js'

const RUNS = { seed: 20270301, numRuns: 1500 }
const LIMITS = { maxRequestBytes: 4096, maxShadowDepth: 4, maxJsonDepth: 12 }

// Few keys and few values, so that patches keep meeting what earlier ones wrote.
const key = fc.constantFrom('a', 'b', 'timestamp', '__proto__', 'constructor')
const plainValue = fc.constantFrom(0, 1, '', '1', false, [], [1], [1, 2], [[1]], [{ a: 1, b: 2 }], [{ b: 2, a: 1 }])
const objectOf = (value) => fc.array(fc.tuple(key, value), { maxLength: 3 }).map(Object.fromEntries)
const valueTo = (depth) => fc.oneof(plainValue, fc.constant(null), ...(depth > 0 ? [objectOf(valueTo(depth - 1))] : []))
const section = fc.oneof({ arbitrary: objectOf(valueTo(2)), weight: 9 }, fc.constant(null))
const patch = fc.oneof(
  { arbitrary: fc.record({ desired: section, reported: section }, { requiredKeys: [] }), weight: 19 },
  fc.constant(null),
)
const histories = fc.array(patch, { minLength: 1, maxLength: 8 })

const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value)
const stored = (value) => JSON.parse(JSON.stringify(value))

/** Every place in a patch where it ends, as `[path, value]`. */
function leavesOf(value, path = []) {
  if (!isObject(value) || Object.keys(value).length === 0) return [[path, value]]
  return Object.entries(value).flatMap(([name, child]) => leavesOf(child, [...path, name]))
}

/** The model knows no recursion and no prototypes: it is a map from each path, as `/a/b`, to what is there. */
class Model {
  nodes = new Map()

  apply(patch, time) {
    for (const [path, value] of leavesOf(patch)) {
      const places = path.map((_, index) => `/${path.slice(0, index + 1).join('/')}`)
      const place = places.pop() ?? ''
      for (const parent of places) if (value !== null || this.nodes.has(parent)) this.nodes.set(parent, 'object')
      if (!isObject(value)) this.#remove(place)
      if (value !== null && place !== '') this.nodes.set(place, isObject(value) ? 'object' : { value, time })
    }
    for (const place of ['/desired', '/reported']) if (this.#below(place).length === 0) this.nodes.delete(place)
  }

  /** The places in `desired` that `reported` does not match, with their parents. */
  differing() {
    const unmatched = this.#below('/desired').filter((place) => {
      const [wanted, actual] = [place, place.replace('/desired', '/reported')].map((at) => this.nodes.get(at))
      return wanted === 'object' ? actual !== 'object' : !isDeepStrictEqual(wanted.value, actual?.value)
    })
    return this.#below('/desired').filter((place) => unmatched.some((other) => `${other}/`.startsWith(`${place}/`)))
  }

  tree(show, places = [...this.nodes.keys()], root = '') {
    const children = places.filter((place) => place.slice(0, place.lastIndexOf('/')) === root)
    return Object.fromEntries(
      children.map((place) => {
        const node = this.nodes.get(place)
        return [place.slice(root.length + 1), node === 'object' ? this.tree(show, places, place) : show(node)]
      }),
    )
  }

  #below(place) {
    return [...this.nodes.keys()].filter((other) => other.startsWith(`${place}/`))
  }

  #remove(place) {
    for (const gone of [place, ...this.#below(place)]) this.nodes.delete(gone)
  }
}

const asValue = ({ value }) => value
const asMetadata = ({ value, time }) =>
  Array.isArray(value) ? value.map(() => ({ timestamp: time })) : { timestamp: time }

t.test('state, metadata and delta agree with a plain model after any history of patches', async (t) => {
  let deltas = 0
  const property = fc.property(histories, (patches) => {
    const model = new Model()
    let shadow = absentShadow()
    for (const [time, patch] of patches.entries()) {
      shadow = stored(applyPatch(shadow, stored(patch), time))
      model.apply(patch, time)
      deepStrictEqual(shadow.state, model.tree(asValue))
      deepStrictEqual(metadataOf(shadow.state, shadow.stamps), model.tree(asMetadata))

      const delta = deltaOf(shadow.state)
      const places = model.differing()
      deepStrictEqual(delta !== undefined, places.length > 0)
      if (!delta) continue
      deltas++
      deepStrictEqual(delta, model.tree(asValue, places, '/desired'))
      deepStrictEqual(metadataOf(delta, shadow.stamps.desired), model.tree(asMetadata, places, '/desired'))
    }
  })
  fc.assert(property, RUNS)
  t.ok(deltas > RUNS.numRuns, 'most histories had deltas to compare')
})

t.test('reporting the delta leaves none, and a patch never alters the version before it', async (t) => {
  const property = fc.property(histories, (patches) => {
    let shadow = absentShadow()
    for (const patch of patches) {
      const [before, copy] = [shadow, stored(shadow)]
      shadow = applyPatch(shadow, stored(patch), 1)
      deepStrictEqual(before, copy)
    }
    return deltaOf(applyPatch(shadow, { reported: deltaOf(shadow.state) ?? {} }, 2).state) === undefined
  })
  t.doesNotThrow(() => fc.assert(property, RUNS))
})

t.test('any payload is read as a request that can be applied, or refused as the fault of its sender', async (t) => {
  const json = fc.jsonValue({ maxDepth: 6 })
  const state = fc.oneof(json, patch, fc.record({ desired: json }))
  const body = fc.record({ state, version: json, clientToken: json }, { requiredKeys: [] }).map(JSON.stringify)
  const cut = fc.tuple(body, fc.nat(60)).map(([text, length]) => text.slice(0, length))
  const kinds = new Set()
  const property = fc.property(fc.oneof(body, cut, fc.json(), fc.uint8Array()), (payload) => {
    const request = readRequest({ thing: 'lamp' }, 'update', Buffer.from(payload), LIMITS)
    kinds.add(request.kind)
    if (request.kind === 'invalid') return [400, 413, 415].includes(request.refusal.status)
    return applyPatch(absentShadow(), request.patch, 1).version === 1
  })
  fc.assert(property, RUNS)
  t.same([...kinds].sort(), ['invalid', 'update'])
})
