import type { Runtime } from './runtime.js'

/** Asks every node for something that it holds only in memory. A node that does not answer in time is left out. */
export class NodeQuery<Question, Answer> {
  readonly #cluster: Runtime['cluster']
  readonly #kind: string
  readonly #answer: (question: Question) => Answer
  readonly #open = new Map<string, Answer[]>()
  #count = 0

  constructor({ cluster }: Runtime, kind: string, answer: (question: Question) => Answer) {
    this.#cluster = cluster
    this.#kind = kind
    this.#answer = answer
  }

  start(): void {
    const cluster = this.#cluster
    cluster?.on<[string, Question]>(`${this.#kind}?`, ([id, question], from) =>
      cluster.tell(this.#kind, [id, this.#answer(question)], from),
    )
    cluster?.on<[string, Answer]>(this.#kind, ([id, answer]) => this.#open.get(id)?.push(answer))
  }

  async ask(question: Question): Promise<Answer[]> {
    const cluster = this.#cluster
    const answers = [this.#answer(question)]
    if (!cluster) return answers
    const id = `${cluster.nodeId} ${++this.#count}`
    this.#open.set(id, answers)
    cluster.tell(`${this.#kind}?`, [id, question])
    await cluster.sync()
    this.#open.delete(id)
    return answers
  }
}
