import type { Refusal } from '../common/errors.js'

const EXCEPTIONS: Record<number, string> = {
  400: 'InvalidRequestException',
  401: 'UnauthorizedException',
  403: 'ForbiddenException',
  404: 'ResourceNotFoundException',
  409: 'ConflictException',
  413: 'RequestEntityTooLargeException',
  415: 'UnsupportedDocumentEncodingException',
  429: 'ThrottlingException',
  503: 'ServiceUnavailableException',
}

/** AWS's SDKs choose the exception that they throw by this header. */
export function awsErrorHeaders({ status }: Refusal): Record<string, string> {
  return { 'x-amzn-errortype': EXCEPTIONS[status] ?? 'InternalFailureException' }
}
