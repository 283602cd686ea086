import { signal } from '@preact/signals'
import { MOST_TOPICS, type Sample, type TopicNews } from './feed-protocol'
import { Rate } from './rate'

const KEPT = 30
const KEPT_WHILE_CHOSEN = 200
/** Past this many characters in all, a topic that is not chosen keeps only the start of its last two messages. */
const ROOM = 30_000_000
const SAMPLE_WEIGHT = 100
const SHORT = 500
/** A branch with no more topics than this starts open. */
const SMALL = 24

let lastId = 0

/** One level of a topic. Its counts and rate take in all that is below it. */
export class Branch {
  readonly id = ++lastId
  readonly name: string
  readonly topic: string
  readonly parent: Branch | undefined
  /** Numbers go by their value, and what starts with `$` comes last. */
  readonly sortKey: string
  readonly rate = new Rate()
  children: Map<string, Branch> | undefined
  sorted: Branch[] = []
  isSorted = true
  /** Oldest first. Without any, it is only on the way to other topics. */
  samples: Sample[] = []
  isRetained = false
  messages = 0
  topics = 0
  retained = 0
  /** Set once someone has opened or closed it. */
  isOpen: boolean | undefined

  constructor(name: string, parent?: Branch) {
    this.name = name
    this.parent = parent
    this.topic = parent?.parent ? `${parent.topic}/${name}` : name
    this.sortKey = name
      .toLowerCase()
      .replace(/\d+/g, (digits) => digits.padStart(12, '0'))
      .replace(/^\$/, '\uffff')
  }

  /** Itself, and then each level above it. */
  *lineage(): Generator<Branch> {
    for (let branch: Branch | undefined = this; branch; branch = branch.parent) yield branch
  }
}

export interface TreeRow {
  branch: Branch
  /** Levels that lead to only one other share its row. */
  label: string
  depth: number
  /** Absent if nothing is below it. */
  isOpen: boolean | undefined
}

function childrenOf(branch: Branch): Branch[] {
  if (!branch.isSorted) branch.sorted.sort((a, b) => (a.sortKey < b.sortKey ? -1 : a.sortKey > b.sortKey ? 1 : 0))
  branch.isSorted = true
  return branch.sorted
}

function fits({ topic, samples }: Branch, wanted: RegExp): boolean {
  const last = samples.at(-1)
  return last !== undefined && (wanted.test(topic) || wanted.test(last.text))
}

function weightOf({ text }: Sample): number {
  return text.length + SAMPLE_WEIGHT
}

/** Every topic that has been heard. Nothing here is recursive, since a topic may have thousands of levels. */
export class TopicTree {
  readonly root = new Branch('')
  /** Changes whenever there is something new to draw. */
  readonly version = signal(0)
  readonly chosen = signal<Branch | undefined>(undefined)
  isFull = false
  readonly #byTopic = new Map<string, Branch>()
  #weight = 0
  #shown: { search: string; wanted: RegExp | undefined; rows: TreeRow[] } | undefined

  add(news: TopicNews[]): void {
    for (const { topic, samples, count, isRetained } of news) {
      const branch = this.#byTopic.get(topic) ?? this.#grow(topic)
      if (!branch) continue
      const wanted = this.#shown?.wanted
      const didFit = wanted && fits(branch, wanted)
      for (const sample of samples) this.#keep(branch, sample)
      if (wanted && fits(branch, wanted) !== didFit) this.#shown = undefined
      if (isRetained !== undefined) this.#mark(branch, isRetained)
      if (count === 0) continue
      for (let above: Branch | undefined = branch; above; above = above.parent) {
        above.messages += count
        above.rate.add(count, samples.at(-1)?.at ?? 0)
      }
    }
    this.version.value++
  }

  /** Takes the mark from all at and below a branch. A topic of which nothing else was heard goes. */
  forgetRetained(top: Branch, withChildren = true): void {
    const all = [top]
    for (const branch of all) {
      for (const child of branch.sorted) if (withChildren && child.retained > 0) all.push(child)
      if (branch.isRetained && branch.samples.every(({ isStored, bytes }) => isStored || bytes === 0))
        this.#drop(branch)
      this.#mark(branch, false)
    }
    for (const branch of [...all, ...top.lineage()]) {
      for (const child of branch.sorted) if (child.topics === 0) branch.children?.delete(child.name)
      branch.sorted = branch.sorted.filter(({ topics }) => topics > 0)
    }
    if (this.chosen.value?.topics === 0) this.chosen.value = undefined
    this.#reshape()
  }

  setOpen(branch: Branch, isOpen: boolean): void {
    this.#holdOpen(branch)
    branch.isOpen = isOpen
    this.#reshape()
  }

  choose(branch: Branch): void {
    this.#holdOpen(branch)
    this.chosen.value = branch
  }

  /** With a search, the topics that have it in their name or value are listed flat. */
  rows(search: string): TreeRow[] {
    if (this.#shown?.search !== search) {
      const wanted = search ? new RegExp(search.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'), 'i') : undefined
      this.#shown = { search, wanted, rows: wanted ? this.#found(wanted) : this.#unfolded() }
    }
    return this.#shown.rows
  }

  #reshape(): void {
    this.#shown = undefined
    this.version.value++
  }

  /** So that the way to what someone looks at does not close as it grows. */
  #holdOpen({ parent }: Branch): void {
    for (const above of parent?.lineage() ?? []) above.isOpen = true
  }

  #grow(topic: string): Branch | undefined {
    this.isFull ||= this.#byTopic.size >= MOST_TOPICS
    if (this.#byTopic.size >= MOST_TOPICS) return undefined
    let branch = this.root
    branch.topics++
    for (const name of topic.split('/')) {
      branch.children ??= new Map()
      let child = branch.children.get(name)
      if (!child) {
        child = new Branch(name, branch)
        branch.children.set(name, child)
        branch.sorted.push(child)
        branch.isSorted = false
      }
      branch = child
      branch.topics++
    }
    this.#byTopic.set(topic, branch)
    this.#shown = undefined
    return branch
  }

  #drop(branch: Branch): void {
    for (const sample of branch.samples.splice(0)) this.#weight -= weightOf(sample)
    for (const above of branch.lineage()) above.topics--
    this.#byTopic.delete(branch.topic)
  }

  #keep(branch: Branch, sample: Sample): void {
    const isChosen = branch === this.chosen.peek()
    const isTight = this.#weight > ROOM && !isChosen
    // Overlapping filters each bring the retained message.
    if (sample.isStored && branch.samples.at(-1)?.text === sample.text) return
    // A slice alone would keep the whole text alive.
    if (isTight && sample.text.length > SHORT)
      Object.assign(sample, { text: structuredClone(sample.text.slice(0, SHORT)), isCut: true })
    branch.samples.push(sample)
    this.#weight += weightOf(sample)
    const most = isChosen ? KEPT_WHILE_CHOSEN : isTight ? 2 : KEPT
    while (branch.samples.length > most) this.#weight -= weightOf(branch.samples.shift() as Sample)
  }

  #mark(branch: Branch, isRetained: boolean): void {
    if (branch.isRetained === isRetained) return
    branch.isRetained = isRetained
    for (const above of branch.lineage()) above.retained += isRetained ? 1 : -1
  }

  #unfolded(): TreeRow[] {
    const rows: TreeRow[] = []
    const ordinary = this.root.sorted.filter(({ name }) => !name.startsWith('$')).length
    const ahead = childrenOf(this.root)
      .map((branch): [Branch, number] => [branch, 0])
      .reverse()
    for (let next = ahead.pop(); next; next = ahead.pop()) {
      let [branch, depth] = next
      let label = branch.name
      while (branch.samples.length === 0 && branch.sorted.length === 1) {
        branch = branch.sorted[0] as Branch
        label += `/${branch.name}`
      }
      const isAside = depth === 0 && ordinary > 0 && label.startsWith('$')
      const isAlone = depth === 0 && (ordinary || this.root.sorted.length) === 1
      const startsOpen = !isAside && (isAlone || branch.topics <= SMALL)
      const isOpen = branch.sorted.length > 0 ? (branch.isOpen ?? startsOpen) : undefined
      rows.push({ branch, label, depth, isOpen })
      if (isOpen) for (const child of childrenOf(branch).toReversed()) ahead.push([child, depth + 1])
    }
    return rows
  }

  #found(wanted: RegExp): TreeRow[] {
    const rows: TreeRow[] = []
    const ahead = [this.root]
    for (let branch = ahead.pop(); branch; branch = ahead.pop()) {
      if (fits(branch, wanted)) rows.push({ branch, label: branch.topic, depth: 0, isOpen: undefined })
      if (branch.sorted.length > 0) for (const child of childrenOf(branch).toReversed()) ahead.push(child)
    }
    return rows
  }
}
