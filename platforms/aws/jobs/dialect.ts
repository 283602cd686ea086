import type { Dialect } from '../../../router/dialects/dialect.js'

export const NEXT = '$next'

export function jobsTopic(thing: string, ...levels: string[]): string {
  return [`$aws/things/${thing}/jobs`, ...levels].join('/')
}

/** `encode` gives the job document. */
export const aws: Dialect = {
  name: 'aws',
  topics: (id) => ({ publish: [jobsTopic(id, '#')], subscribe: [jobsTopic(id, '#')] }),
  commandFilter: jobsTopic('+', 'notify-next'),
  answerFilters: [jobsTopic('+', '#')],

  commandTopic: (id) => jobsTopic(id, 'notify-next'),
  resultTopic: (id, _type, jobId) => jobsTopic(id, jobId, 'update'),
  reservedKeys: () => ['operation'],
  encode: ({ type, payload }) => ({ operation: type, ...payload }),

  // A request that names no job counts as the answer to the last one, so that a reaction to it starts no loop.
  decode(topic) {
    const [jobId, verb] = topic.split('/').slice(4)
    return {
      commandId: verb && jobId !== NEXT ? jobId : undefined,
      answer: { kind: 'progressed', status: 'IN_PROGRESS' },
    }
  },
}
