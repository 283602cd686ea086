import { deepStrictEqual, equal } from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { TopicTree } from '../../dist/common/topic-tree.js'
import { covers, filterFault, matches, topicFault } from '../../dist/common/topics.js'

const SEED = 311
const NAMES = ['a', '', '$s']
const MAX_DEPTH = 3

/** The specification's matching rules, as a regular expression. */
function modelOf(filter) {
  const pattern = filter.replaceAll('$', '\\$').replaceAll('+', '[^/]*').replace(/^#$/, '.*').replace(/\/#$/, '(/.*)?')
  return new RegExp(`^${/^[+#]/.test(filter) ? '(?!\\$)' : ''}${pattern}$`)
}

function topicsOfDepth(depth) {
  // No filter names z, so it stands for every other level.
  const levels = [...NAMES, 'z']
  return depth === 1 ? levels : topicsOfDepth(depth - 1).flatMap((parent) => levels.map((last) => `${parent}/${last}`))
}

/** Deeper than any filter here, so these tell any two sets of them apart. */
const TOPICS = Array.from({ length: MAX_DEPTH + 2 }, (_, index) => topicsOfDepth(index + 1))
  .flat()
  .filter((topic) => topic !== '')

const anyTopic = fc.oneof(fc.constantFrom(...TOPICS.slice(0, 83)), fc.constantFrom(...TOPICS))
const anyFilter = fc
  .tuple(fc.array(fc.constantFrom(...NAMES, '+', '+'), { maxLength: MAX_DEPTH }), fc.boolean())
  .map(([levels, isOpen]) => [...levels, ...(isOpen ? ['#'] : [])].join('/'))
  .filter((filter) => filter !== '')

function holds(t, numRuns, ...property) {
  t.doesNotThrow(() => fc.assert(fc.property(...property), { seed: SEED, numRuns }))
}

t.test('a filter matches the topics that the specification says', async (t) => {
  holds(t, 5000, anyFilter, anyTopic, (filter, topic) => equal(matches(filter, topic), modelOf(filter).test(topic)))
})

t.test('filters cover another exactly when they match every topic that the filter matches', async (t) => {
  const verdicts = { true: 0, false: 0 }
  holds(t, 5000, fc.array(anyFilter, { maxLength: 8 }), anyFilter, (granted, asked) => {
    const [wanted, ...models] = [asked, ...granted].map(modelOf)
    const expected = TOPICS.every((topic) => !wanted.test(topic) || models.some((model) => model.test(topic)))
    verdicts[expected]++
    equal(covers(granted, asked), expected)
  })
  t.ok(verdicts.true > 500 && verdicts.false > 500, 'both answers were tried')
})

t.test('several filters can cover together what none covers alone', async (t) => {
  t.ok(covers(['a', 'a/+', 'a/+/+/#'], 'a/#'))
  t.notOk(covers(['a/+', 'a/+/+/#'], 'a/#'), 'a/# matches a too')
  t.ok(covers(['+', '+/+/#'], '#'))
  t.notOk(covers(['#'], '$SYS/#'))
})

t.test('a tree finds what a list would, after any sets and deletes', async (t) => {
  const step = fc.record({ slot: fc.nat(5), key: fc.nat(2), value: fc.option(fc.nat(), { freq: 3 }) })
  const filters = fc.array(anyFilter, { minLength: 6, maxLength: 6 })
  holds(t, 1000, filters, fc.array(step, { maxLength: 40, size: 'max' }), fc.array(anyTopic), (pool, steps, topics) => {
    const [tree, list] = [new TopicTree(), new Map()]
    for (const { slot, key, value } of steps) {
      const filter = pool[slot]
      if (value === null) {
        tree.delete(filter, key)
        list.delete(`${key} ${filter}`)
      } else {
        tree.set(filter, key, value)
        list.set(`${key} ${filter}`, { model: modelOf(filter), key, value })
      }
    }
    for (const topic of topics) {
      const expected = [...list.values()].filter(({ model }) => model.test(topic))
      const found = []
      tree.match(topic, (value, key) => found.push(`${key}=${value}`))
      deepStrictEqual(found.sort(), expected.map(({ key, value }) => `${key}=${value}`).sort())
      deepStrictEqual(tree.keysMatching(topic).sort(), [...new Set(expected.map(({ key }) => key))].sort())
    }
  })
})

t.test('a name is a topic or a filter exactly when the grammar says so', async (t) => {
  const anyName = fc.string({ unit: fc.constantFrom('a', '/', '/', '+', '#', '$', '\0', '\ud800'), maxLength: 5 })
  holds(t, 5000, anyName, (name) => {
    equal(topicFault(name) === undefined, /^[a/$]+$/.test(name))
    equal(filterFault(name) === undefined, /^(?!$)(([a$]*|\+)\/)*([a$]*|\+|#)$/.test(name))
  })
})
