import { signal } from '@preact/signals'
import type { Me } from './records'
import { SERVER_PATH, SERVER_URL } from './server-url'

// Servers under one proxy share the browser's storage.
const STORAGE_KEY = `signalbox.refreshToken${SERVER_PATH}`
const RENEW_EARLY_MS = 60_000
/** After this, the same request is meant as a new one. */
const REPEAT_MS = 3_600_000

/** `undefined` until it is known whether anyone is logged in. */
export const me = signal<Me | null | undefined>(undefined)

export class ApiError extends Error {
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}

interface Tokens {
  accessToken: string
  refreshToken: string
  expiresIn: number
}

export interface Reply<Body> {
  body: Body
  total: number
}

let access: { token: Promise<string>; renewAt: number } | undefined
/** The last request of `postOnce`, if nobody knows what came of it. */
let unanswered: { text: string; key: string; at: number } | undefined

/** A path whose values stay within their own segments. */
export function path(parts: TemplateStringsArray, ...values: (string | number)[]): string {
  return String.raw({ raw: parts }, ...values.map(encodeURIComponent))
}

export function withQuery(route: string, query: Record<string, string | number | undefined>): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== '')
  return `${route}${route.includes('?') ? '&' : '?'}${new URLSearchParams(given.map(([key, value]) => [key, String(value)]))}`
}

async function send<Body>(
  method: string,
  route: string,
  body: unknown,
  headers: Record<string, string> = {},
): Promise<Reply<Body>> {
  const response = await fetch(SERVER_URL + route, {
    method,
    headers,
    body: body instanceof Blob ? body : body === undefined ? null : JSON.stringify(body),
  }).catch(() => {
    throw new ApiError(0, 'The server cannot be reached')
  })
  const isFile = /^(text\/csv|application\/yaml)/.test(response.headers.get('content-type') ?? '')
  const reply = await (isFile ? response.blob() : response.json().catch(() => ({})))
  if (!response.ok)
    throw new ApiError(response.status, reply.error?.message ?? reply.message ?? `HTTP ${response.status}`)
  return { body: reply, total: Number(response.headers.get('x-total-count') ?? 0) }
}

export function accessToken(): Promise<string> {
  if (access && Date.now() < access.renewAt) return access.token
  const refreshToken = localStorage.getItem(STORAGE_KEY) ?? ''
  const token = send<Tokens>('POST', '/auth/refresh', { refreshToken }).then(
    ({ body }) => {
      access = { token, renewAt: Date.now() + body.expiresIn * 1000 - RENEW_EARLY_MS }
      return body.accessToken
    },
    (error: ApiError) => {
      access = undefined
      // A newer login may have taken this one's place meanwhile.
      if (error.status === 401 && (localStorage.getItem(STORAGE_KEY) ?? '') === refreshToken) forget()
      throw error
    },
  )
  access = { token, renewAt: Number.POSITIVE_INFINITY }
  return token
}

export async function request<Body>(
  method: string,
  route: string,
  body?: unknown,
  headers?: Record<string, string>,
): Promise<Reply<Body>> {
  const attempt = async (): Promise<Reply<Body>> =>
    send(method, route, body, { ...headers, authorization: `Bearer ${await accessToken()}` })
  try {
    return await attempt()
  } catch (error) {
    if (!(error instanceof ApiError) || error.status !== 401 || !localStorage.getItem(STORAGE_KEY)) throw error
    access = undefined
    return attempt()
  }
}

export async function call<Body>(
  method: string,
  route: string,
  body?: unknown,
  headers?: Record<string, string>,
): Promise<Body> {
  return (await request<Body>(method, route, body, headers)).body
}

/** A second try after a lost reply has the same Idempotency-Key, so that it does nothing twice. */
export async function postOnce<Body>(route: string, body?: unknown): Promise<Body> {
  const text = JSON.stringify([route, body])
  const earlier = unanswered?.text === text && Date.now() - unanswered.at < REPEAT_MS ? unanswered.key : undefined
  // `crypto.randomUUID` is missing on a plain-http page.
  const key = earlier ?? crypto.getRandomValues(new Uint32Array(4)).join('-')
  unanswered = undefined
  return call<Body>('POST', route, body, { 'idempotency-key': key }).catch((error: ApiError) => {
    const isInDoubt = error.status === 0 || error.status >= 500
    if (isInDoubt || earlier) unanswered = { text, key, at: Date.now() }
    if (!isInDoubt) throw error
    throw new ApiError(error.status, `${error.message}. This may have gone through. Trying again will not do it twice`)
  })
}

export async function loadMe(): Promise<void> {
  const found = localStorage.getItem(STORAGE_KEY) ? await call<Me>('GET', '/me') : null
  if (JSON.stringify(found) !== JSON.stringify(me.peek())) me.value = found
}

export async function logIn(name: string, password: string): Promise<void> {
  const { body } = await send<Tokens>('POST', '/auth/login', { name, password })
  localStorage.setItem(STORAGE_KEY, body.refreshToken)
  access = undefined
  await loadMe()
}

export async function logOut(): Promise<void> {
  await send('POST', '/auth/logout', { refreshToken: localStorage.getItem(STORAGE_KEY) ?? '' }).finally(forget)
}

function forget(): void {
  localStorage.removeItem(STORAGE_KEY)
  access = undefined
  me.value = null
}
