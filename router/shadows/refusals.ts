import { type ErrorCode, Refusal } from '../../common/errors.js'

/** A refusal for passing one of the server's limits. `reason` is what it is counted as. */
export class OverLimit extends Refusal {
  readonly reason: string

  constructor(reason: string, code: ErrorCode, message: string) {
    super(code, message)
    this.reason = reason
  }
}

export interface ErrorDocument {
  code: number
  message: string
  timestamp: number
  clientToken: string | undefined
}

/** AWS's words for the refusals that other parts of the server raise too. Their own message follows as the cause. */
const AWS_WORDS: Partial<Record<ErrorCode, string>> = {
  unauthorized: 'Unauthorized',
  forbidden: 'Forbidden',
  too_large: 'The payload exceeds the maximum size allowed',
  internal_error: 'Internal service failure',
}

export function errorDocument(refusal: Refusal, timestamp: number): ErrorDocument {
  const words = AWS_WORDS[refusal.code]
  return {
    code: refusal.status,
    message: words ? `${words}: ${refusal.message}` : refusal.message,
    timestamp,
    clientToken: refusal.details?.clientToken as string | undefined,
  }
}

/** The same refusal, carrying the token that its error document is to echo. */
export function withClientToken({ code, message }: Refusal, clientToken: string | undefined): Refusal {
  return new Refusal(code, message, { clientToken })
}
