import { FeedChannel } from './feed-channel.js'
import type { Runtime } from './runtime.js'

/** Asks every node for something that it holds only in memory. A node that cannot be reached is left out. */
export class NodeQuery<Question, Answer> {
  readonly #runtime: Runtime
  readonly #answer: (question: Question) => Answer
  readonly #questions: FeedChannel<{ id: number; question: Question }>
  readonly #open = new Map<number, Answer[]>()
  #count = 0

  constructor(runtime: Runtime, kind: string, answer: (question: Question) => Answer) {
    const answers = new FeedChannel<{ id: number; answer: Answer }>(runtime, `${kind}-answer`)
    this.#runtime = runtime
    this.#answer = answer
    this.#questions = new FeedChannel(runtime, `${kind}-question`)
    this.#questions.listen(({ id, question }, { from }) =>
      answers.notify({ id, answer: answer(question) }, { node: from }),
    )
    answers.listen(({ id, answer }) => this.#open.get(id)?.push(answer))
  }

  async ask(question: Question): Promise<Answer[]> {
    const id = ++this.#count
    const answers = [this.#answer(question)]
    this.#open.set(id, answers)
    this.#questions.notify({ id, question })
    await this.#runtime.nodes.appliedEverywhere('responsive').catch(() => {})
    this.#open.delete(id)
    return answers
  }
}
