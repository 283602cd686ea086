import type { TopicRights } from '../broker/port.js'
import { Refusal } from '../common/errors.js'
import { quote } from '../common/text.js'
import { topicRights } from './topic-rights.js'

export interface Role {
  name: string
  topics: TopicRights
}

const BUILT_IN: Role[] = [
  { name: 'admin', topics: topicRights(true, true) },
  { name: 'operator', topics: topicRights(true, true) },
  { name: 'viewer', topics: topicRights([], true) },
]

export class Roles {
  check(name: string): Role {
    const role = BUILT_IN.find((each) => each.name === name)
    if (role) return role
    const names = BUILT_IN.map((each) => each.name).join(', ')
    throw new Refusal('invalid_request', `"role" must be one of ${names}, not ${quote(name)}`, { field: 'role' })
  }
}
