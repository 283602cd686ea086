import { Refusal } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { ShadowId } from './topics.js'

// AWS's rules plus the dot, which device ids and command types may have.
const THING_NAME = /^[\w:.-]{1,128}$/
const SHADOW_NAME = /^[\w$:.-]{1,64}$/

export function checkNames({ thing, name }: ShadowId): void {
  if (!THING_NAME.test(thing)) {
    throw new Refusal('invalid_request', `Invalid thing name: ${quote(thing)} is not 1 to 128 of A-Za-z0-9:_.-`)
  }
  if (name !== undefined && !SHADOW_NAME.test(name)) {
    throw new Refusal('invalid_request', `Invalid shadow name: ${quote(name)} is not 1 to 64 of A-Za-z0-9$:_.-`)
  }
}

/** A page's token is its last name, so that it stays good while shadows come and go. */
export function pageTokenOf(name: string): string {
  return Buffer.from(name).toString('base64url')
}

export function readPageToken(token: string): string {
  const name = Buffer.from(token, 'base64url').toString()
  if (SHADOW_NAME.test(name) && pageTokenOf(name) === token) return name
  throw new Refusal('invalid_request', 'Invalid nextToken: give the one from the page before, unchanged')
}
