import { SetupError } from '../../common/errors.js'
import { backupsIn } from '../../persistence/backup/backup-folder.js'
import { DamagedStore, storePath } from '../../persistence/embedded/store-folder.js'
import { DamagedRecord } from '../../persistence/store-reader.js'
import { backupDirOf, flagOf, SETTINGS, type Setting, type Settings } from '../settings/schema.js'

/** Adds to a word of damage what can be done about it. Any other error is given back as it is. */
export async function withAdvice(error: unknown, settings: Settings): Promise<unknown> {
  if (settings.redisUrl || !(error instanceof DamagedStore || error instanceof DamagedRecord)) return error
  const folder = backupDirOf(settings)
  const newest = (await backupsIn(folder)).find(({ isDraft }) => !isDraft)?.file
  const place = `--data-dir ${settings.dataDir}`
  // The service has these from its own environment, which a shell lacks.
  const more = (['backupDir', 'workspace'] as const)
    .filter((name) => settings[name] !== (SETTINGS[name] as Setting).default)
    .map((name) => ` ${flagOf(name)} ${settings[name]}`)
  const which = newest ? 'the newest backup' : `a backup, but there is none in ${folder}`
  const restore = `"signalbox restore ${newest ?? '<file>'} --force ${place}" loads ${which}`
  const advice =
    error instanceof DamagedStore && error.isBeyondRepair
      ? `It holds nothing that "signalbox repair" could save. ${restore}. To start with no data, move ${storePath(settings.dataDir)} away`
      : `"signalbox repair ${place}${more.join('')}" saves what can be read, and keeps the damaged files. Or ${restore}`
  return new SetupError(`${error.message}. ${advice}`)
}
