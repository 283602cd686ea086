import { isMosquittoHash } from '../../access/password-hashes.js'
import { userNameFault } from '../../access/user-names.js'
import { quote } from '../../common/text.js'
import { type MosquittoFiles, type Place, trim } from './files.js'

export interface Password {
  name: string
  hash: string
  at: Place
}

export function readPasswordFile(files: MosquittoFiles, file: string): Password[] {
  const entries = files.lines(file).map(({ text, ...at }) => {
    const [name = '', hash] = text.split(':').map(trim)
    return { name, hash, at }
  })
  const counts = new Map<string, number>()
  for (const { name } of entries) counts.set(name, (counts.get(name) ?? 0) + 1)
  return entries.filter((entry): entry is Password => {
    const fault = faultOf(entry.name, entry.hash, counts.get(entry.name) !== 1)
    if (fault) files.remark(entry.at, fault)
    return !fault
  })
}

function faultOf(name: string, hash: string | undefined, isRepeated: boolean): string | undefined {
  if (hash === undefined) return 'this is not name:hash'
  const nameFault = userNameFault(name)
  if (nameFault) return `the name ${quote(name)} ${nameFault}`
  if (isRepeated) return `${quote(name)} has more than one line. Keep the right one`
  if (isMosquittoHash(hash)) return undefined
  return /^\$(6|7|argon2id)\$/.test(hash)
    ? `the hash of ${quote(name)} is damaged, or too costly to check. Set the password again with mosquitto_passwd`
    : `${quote(name)} has none of Mosquitto's hashes. "mosquitto_passwd -U" hashes a file of plain passwords`
}
