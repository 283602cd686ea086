import { open as openWithSyncs } from 'lmdb'

export * from 'lmdb'

export const open = (options) => openWithSyncs({ ...options, noSync: true })
