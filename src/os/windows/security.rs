//! Who this process is, who owns an object, and the access lists that keep other users out.
//!
//! Users and lists are written in the Security Descriptor Definition Language (SDDL).

use std::ffi::c_void;
use std::io;
use std::os::windows::io::{AsHandle, AsRawHandle};
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use windows_sys::Win32::Foundation::LocalFree;
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, GetSecurityInfo,
    SDDL_REVISION_1, SE_FILE_OBJECT, SE_KERNEL_OBJECT, SetSecurityInfo,
};
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION, GetSecurityDescriptorDacl, GetSecurityDescriptorOwner, GetTokenInformation,
    OWNER_SECURITY_INFORMATION, PROTECTED_DACL_SECURITY_INFORMATION, PSID, SECURITY_ATTRIBUTES,
    SECURITY_MAX_SID_SIZE, TOKEN_ELEVATION, TOKEN_INFORMATION_CLASS, TOKEN_QUERY, TOKEN_USER, TokenElevation,
    TokenUser,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::win32::{check, check_code, from_wide, own, wide};

const SYSTEM: &str = "S-1-5-18";
const ADMINISTRATORS: &str = "S-1-5-32-544";

static USER: LazyLock<String> = LazyLock::new(|| {
    #[repr(C)]
    struct UserAndSid(TOKEN_USER, [u8; SECURITY_MAX_SID_SIZE as usize]);
    // SAFETY: the type consists of pointers and integers, and the SID lies within the value.
    let text = unsafe { read_token(TokenUser, |user: &UserAndSid| sid_to_text(user.0.User.Sid)) };
    text.flatten().expect("a process may read its own token")
});

static IS_ELEVATED: LazyLock<bool> = LazyLock::new(|| {
    // SAFETY: the type is one integer.
    unsafe { read_token(TokenElevation, |elevation: &TOKEN_ELEVATION| elevation.TokenIsElevated != 0) }
        .unwrap_or(false)
});

pub fn is_elevated() -> bool {
    *IS_ELEVATED || *USER == SYSTEM
}

/// Whose an object is.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    /// It is the system's, or that of the administrators.
    Root,
    ThisUser,
    Other,
}

impl Owner {
    /// `object` must have been opened with READ_CONTROL.
    pub fn of(object: &impl AsHandle) -> io::Result<Self> {
        let mut owner = null_mut();
        let mut descriptor = Local(null_mut());
        // SAFETY: the handle is open, and `owner` points into `descriptor`, which outlives its use.
        let owner = unsafe {
            check_code(GetSecurityInfo(
                object.as_handle().as_raw_handle(),
                SE_KERNEL_OBJECT,
                OWNER_SECURITY_INFORMATION,
                &raw mut owner,
                null_mut(),
                null_mut(),
                null_mut(),
                &raw mut descriptor.0,
            ))?;
            sid_to_text(owner)?
        };
        Ok(match owner.as_str() {
            SYSTEM | ADMINISTRATORS => Self::Root,
            owner if owner == *USER => Self::ThisUser,
            _ => Self::Other,
        })
    }

    /// Whether this process would be the owner of what it made.
    pub fn is_this_process(self) -> bool {
        self == if is_elevated() { Self::Root } else { Self::ThisUser }
    }
}

/// An owner and an access list, for an object that is about to be made.
pub struct Descriptor(Local);

impl Descriptor {
    /// Admits the system, administrators and, unless this process is elevated, its user. So what an elevated
    /// process makes is closed to the same user's other programs, as root's files are.
    pub fn private() -> io::Result<Self> {
        Self::private_with("")
    }

    /// Adds `entries` to the private list.
    pub fn private_with(entries: &str) -> io::Result<Self> {
        let owner = if is_elevated() { ADMINISTRATORS } else { &USER };
        // P keeps the folder's list out, and OICI hands this one down to a folder's files.
        let admit = |who: &str| format!("(A;OICI;GA;;;{who})");
        let text = format!("O:{owner}D:P{}{entries}", [SYSTEM, ADMINISTRATORS, owner].map(admit).concat());
        let mut descriptor = Local(null_mut());
        // SAFETY: the text ends in a zero, and the call writes one pointer.
        check(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                wide(text).as_ptr(),
                SDDL_REVISION_1,
                &raw mut descriptor.0,
                null_mut(),
            )
        })?;
        Ok(Self(descriptor))
    }

    /// The result points into this value.
    pub fn attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0.0,
            bInheritHandle: false.into(),
        }
    }

    /// Gives `file` this access list. It must have been opened with READ_CONTROL and WRITE_DAC, and to change
    /// its owner with WRITE_OWNER.
    pub fn apply_to(&self, file: &impl AsHandle, ownership: Ownership) -> io::Result<()> {
        let mut owner = null_mut();
        let mut list = null_mut();
        let mut what = DACL_SECURITY_INFORMATION | PROTECTED_DACL_SECURITY_INFORMATION;
        if ownership == Ownership::Taken {
            what |= OWNER_SECURITY_INFORMATION;
        }
        // SAFETY: the handle is open, and `owner` and `list` point into this descriptor.
        unsafe {
            check(GetSecurityDescriptorOwner(self.0.0, &raw mut owner, &mut 0))?;
            check(GetSecurityDescriptorDacl(self.0.0, &mut 0, &raw mut list, &mut 0))?;
            let file = file.as_handle().as_raw_handle();
            check_code(SetSecurityInfo(file, SE_FILE_OBJECT, what, owner, null_mut(), list, null()))
        }
    }
}

/// Whether a file gets the descriptor's owner too. An owner can always change the access list back.
#[derive(Clone, Copy, PartialEq)]
pub enum Ownership {
    Kept,
    Taken,
}

/// Memory that the system has allocated for us, or null.
struct Local(*mut c_void);

impl Drop for Local {
    fn drop(&mut self) {
        // SAFETY: nothing else frees it, and null is allowed.
        unsafe { LocalFree(self.0) };
    }
}

/// Shows `read` one fact about this process's token.
///
/// # Safety
///
/// `T` must be what `class` returns, and valid as zeros.
unsafe fn read_token<T, R>(class: TOKEN_INFORMATION_CLASS, read: impl FnOnce(&T) -> R) -> io::Result<R> {
    let mut token = null_mut();
    // SAFETY: the token's handle is new, and the pointer and the size are those of `value`.
    unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let token = own(token)?;
        let mut value: T = std::mem::zeroed();
        let size = size_of::<T>() as u32;
        check(GetTokenInformation(token.as_raw_handle(), class, (&raw mut value).cast(), size, &mut 0))?;
        Ok(read(&value))
    }
}

/// # Safety
///
/// `sid` must point to a security identifier.
unsafe fn sid_to_text(sid: PSID) -> io::Result<String> {
    let mut text = null_mut();
    // SAFETY: the call returns a string that ends in a zero, and that is ours to free.
    unsafe {
        check(ConvertSidToStringSidW(sid, &raw mut text))?;
        let _owned = Local(text.cast());
        Ok(from_wide(text).to_string_lossy().into_owned())
    }
}
