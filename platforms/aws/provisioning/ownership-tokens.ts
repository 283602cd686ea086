import { createHmac } from 'node:crypto'
import type { RegisteredCertificate } from '../../../access/principals.js'
import { sameHash } from '../../../access/secrets.js'
import { HOUR } from '../../../common/clock.js'
import type { Template } from './templates.js'

/* A token carries its certificate's description, signed. So any node can check it, and asking for one stores nothing. */

interface Contents {
  certificate: RegisteredCertificate
  expiresAt: number
}

function sealed({ secret }: Template, body: string): string {
  return `${body}.${createHmac('sha256', secret).update(body).digest('base64url')}`
}

export function ownershipToken(template: Template, certificate: RegisteredCertificate, now: number): string {
  const contents: Contents = { certificate, expiresAt: now + HOUR }
  return sealed(template, Buffer.from(JSON.stringify(contents)).toString('base64url'))
}

/** `undefined` unless the token was made for this template within the last hour. */
export function certificateOwnedBy(token: unknown, template: Template, now: number): RegisteredCertificate | undefined {
  const [whole, body] = (typeof token === 'string' && /^([\w-]+)\.[\w-]+$/.exec(token)) || []
  if (!whole || !body || !sameHash(whole, sealed(template, body))) return undefined
  const { certificate, expiresAt } = JSON.parse(Buffer.from(body, 'base64url').toString()) as Contents
  return now < expiresAt ? certificate : undefined
}
