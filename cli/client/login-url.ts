import { SetupError } from '../../common/errors.js'

export const ENCODING_HINT = 'In the name and password, write # / ? % as %23 %2F %3F %25'

/** With a bare # / or ? in its login, a URL may still parse, and a piece of the password would be dialled and shown. */
export function checkLoginIn(url: string): void {
  if (/[/?#].*@/.test(url.replace(/^\s*\w+:\/\//, '')))
    throw new SetupError(`The address has an @ after its host. ${ENCODING_HINT}`)
}
