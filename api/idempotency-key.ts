import type { FastifyRequest } from 'fastify'

export function idempotencyKey({ headers }: FastifyRequest): string | undefined {
  return headers['idempotency-key']?.toString() || undefined
}
